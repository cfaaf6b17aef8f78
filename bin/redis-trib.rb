#!/bin/sh
# Runs redis-trib under its old name, both as ./redis-trib.rb and as `ruby redis-trib.rb`.
# It looks beside this file first, then on PATH. Ruby skips to the line that names it.
program=$(dirname "$0")/redis-trib
[ -f "$program" ] || program=redis-trib
# shellcheck disable=SC2093
REDIS_TRIB_NAME=redis-trib.rb exec "$program" "$@"
# shellcheck disable=SC2317
: <<'RUBY'
#!ruby
exec('/bin/sh', __FILE__, *ARGV)
__END__
RUBY
