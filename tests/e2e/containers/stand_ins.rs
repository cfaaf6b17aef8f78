//! Images that stand in for those of a registry, made from packages. No container needs the internet.

use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use tempfile::TempDir;

use super::ROOT;
use super::engine::{Scope, docker, output_of, tool};

/// What the official Rust image has, and our build needs.
const BUILD_PACKAGES: &str = "gcc libc6-dev pkg-config libssl-dev";

/// Debian 12 with little more than apt, whose only source is a folder with the packages that the tests install.
static DEBIAN: LazyLock<PathBuf> = LazyLock::new(|| {
    let archive = Path::new(env!("CARGO_TARGET_TMPDIR")).join("debian-stand-in.tar");
    let hook = format!(
        r#"set -e
        mkdir -p "$1/packages/partial"
        APT_CONFIG=$MMDEBSTRAP_APT_CONFIG apt-get install -qq --download-only -o Dir::Cache::Archives="$1/packages" \
            ca-certificates redis-server {BUILD_PACKAGES}
        cd "$1/packages" && dpkg-scanpackages . >Packages
        echo "deb [trusted=yes] file:/packages ./" >"$1/etc/apt/sources.list""#
    );
    let mut bootstrap = tool("mmdebstrap", "--variant=apt");
    bootstrap.command.arg(format!("--customize-hook={hook}")).arg("bookworm").arg(&archive);
    bootstrap.run().exits(0);
    archive
});

fn import(scope: &Scope, part: &str, archive: &Path) -> String {
    let image = scope.named(part);
    let path = "ENV PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";
    let options = format!("-c 'LABEL {}=1' -c '{path}'", scope.name);
    docker(&format!("import {options} '{}' {image}", archive.display())).run().exits(0);
    image
}

/// For `debian:bookworm-slim`. Like that, it has no CA certificates and no OpenSSL.
pub fn debian(scope: &Scope) -> String {
    import(scope, "debian", &DEBIAN)
}

/// `base` with more packages, then with what `fill` copies into the container that it is given.
fn derive(
    scope: &Scope,
    part: &str,
    base: &str,
    script: &str,
    changes: &[&str],
    fill: impl Fn(&str),
) -> String {
    let name = scope.named(part);
    docker(&format!("run --name {name} --network none {base} sh -ec '{script}'")).run().exits(0);
    fill(&name);
    let changes: String = changes.iter().map(|change| format!(" -c '{change}'")).collect();
    docker(&format!("commit {changes} {name} {name}")).run().exits(0);
    docker(&format!("rm {name}")).run().exits(0);
    name
}

pub fn install(packages: &str) -> String {
    format!("apt-get update -qq && apt-get install -qq --no-install-recommends {packages}")
}

/// For `redis:7`: the server runs as `redis`, in the volume `/data`.
pub fn redis(scope: &Scope, debian: &str) -> String {
    let script = format!("{} && install -d -o redis -g redis /data", install("redis-server"));
    derive(scope, "redis", debian, &script, &["USER redis", "WORKDIR /data", "VOLUME /data"], |_| ())
}

/// For `rust:bookworm`, with this machine's toolchain and the project's crates. It does not optimise, to save time.
pub fn rust(scope: &Scope, debian: &str) -> String {
    let files = TempDir::new().unwrap();
    let folder = files.path().display();
    tool("cargo", &format!("vendor --locked --manifest-path '{ROOT}/Cargo.toml' '{folder}/crates'"))
        .run()
        .exits(0);
    let config = "source.crates-io.replace-with = 'copied'\nsource.copied.directory = '/cargo/crates'\n\
                  profile.release = { opt-level = 0, lto = 'off' }\n";
    std::fs::write(files.path().join("config.toml"), config).unwrap();
    let toolchain = output_of(tool("rustc", "--print sysroot"));
    derive(scope, "rust", debian, &install(BUILD_PACKAGES), &["ENV CARGO_HOME=/cargo"], |container| {
        for (from, to) in [
            (format!("{folder}"), "/cargo"),
            (format!("{toolchain}/lib"), "/usr/local"),
            (format!("{toolchain}/bin/rustc"), "/usr/local/bin"),
            (format!("{toolchain}/bin/cargo"), "/usr/local/bin"),
        ] {
            docker(&format!("cp '{from}' {container}:{to}")).run().exits(0);
        }
    })
}

/// The C library of CentOS 7 and nothing else, not even a shell.
pub fn glibc_2_17(scope: &Scope) -> String {
    let scratch = TempDir::new().unwrap();
    let folder = scratch.path().display();
    let source = "--override-channels -c conda-forge sysroot_linux-64=2.17";
    tool("micromamba", &format!("create -y -q -r '{folder}/mamba' -p '{folder}/files' {source}"))
        .run()
        .exits(0);
    let root = format!("{folder}/files/x86_64-conda-linux-gnu/sysroot");
    tool("tar", &format!("-cf '{folder}/glibc.tar' --exclude '*.a' --exclude locale -C '{root}' lib64"))
        .run()
        .exits(0);
    let image = import(scope, "glibc", &scratch.path().join("glibc.tar"));
    docker(&format!("run --rm --network none {image} /lib64/libc.so.6")).run().exits(0).says("version 2.17");
    image
}
