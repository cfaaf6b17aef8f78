# shellcheck shell=bash
# Shared by the scripts beside it. Sourcing it changes to the project's root.
cd "$(dirname "${BASH_SOURCE[0]}")/.." || exit
target=${CARGO_TARGET_DIR:-$PWD/target}
[[ $target == /* ]] || target=$PWD/$target
cache=$HOME/.cache/trib-tools
servers=${TRIB_SERVERS:-$HOME/.cache/trib-servers}
PATH=$PATH:$target/tools

has() { command -v "$1" >/dev/null; }

has_server() { "$servers/$1/redis-server" --version >/dev/null 2>&1; } # NAME

package_version() { cargo pkgid --locked | sed 's/.*[#@]//'; }

apt_install() { # PACKAGE...
  local as_root=()
  has apt-get || { echo "Please install: $*" >&2; return 1; }
  ((EUID == 0)) || as_root=(sudo)
  echo "Installing with apt-get: $*"
  "${as_root[@]}" apt-get update -qq
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@" >/dev/null
}

# The vendored OpenSSL is built from source.
ensure_compiler() { { has cc && has make && has perl; } || apt_install gcc libc6-dev make perl; }

# Whether `--no-default-features` can link it. The tool needs TLS 1.3, from OpenSSL 1.1.1.
has_system_openssl() { has cc && pkg-config --atleast-version 1.1.1 openssl 2>/dev/null; }

ensure_server() {
  has redis-server && has redis-cli && return
  if has brew; then
    echo "Installing with Homebrew: redis"
    brew install redis
    return
  fi
  # redis-tools holds the server's program, and unlike redis-server it starts no service.
  has redis-check-rdb || apt_install redis-tools
  mkdir -p "$target/tools"
  ln -sf "$(command -v redis-check-rdb)" "$target/tools/redis-server"
}

# Fails where a test cannot have a network namespace with a packet filter.
ensure_partitions() {
  local PATH=$PATH:/usr/sbin:/sbin
  { has nft && has ip; } || apt_install nftables iproute2 || return
  unshare --map-root-user --net nft add table inet probe 2>/dev/null
}

ensure_from_conda_forge() { # PACKAGE VERSION; its programs come first on PATH
  local folder=$cache/$1-$2
  [[ -x $folder/bin/$1 ]] || micromamba create -y -q -r "$cache/mamba" -p "$folder" --override-channels -c conda-forge "$1=$2"
  PATH=$folder/bin:$PATH
}
