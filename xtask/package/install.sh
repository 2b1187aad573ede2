#!/bin/sh
# Installs the files beside this script into a Postgres.  Usage: install.sh [PATH_TO_PG_CONFIG]
# They need PostgreSQL @MAJOR@ and glibc 2.@GLIBC_MINOR@ or later.
set -eu

here=$(dirname "$0")
pg_config=${1:-pg_config}
version=$("$pg_config" --version)
case $version in
    "PostgreSQL @MAJOR@."*) minor=${version#*.} ;;
    "PostgreSQL @MAJOR@"[a-z]*) minor=0 ;;
    *) minor= ;;
esac
minor=${minor%%[!0-9]*}
if [ -z "$minor" ] || [ "$minor" -lt @OLDEST_MINOR@ ]; then
    echo "this build of rowcast needs PostgreSQL @MAJOR@.@OLDEST_MINOR@ or a later @MAJOR@.x, not $version" >&2
    exit 1
fi
glibc=$(getconf GNU_LIBC_VERSION 2>/dev/null || echo "none")
case $glibc in
    "glibc 2."*) glibc_minor=${glibc#*.} ;;
    *) glibc_minor=0 ;;
esac
if [ "${glibc_minor%%[!0-9]*}" -lt @GLIBC_MINOR@ ]; then
    echo "this build of rowcast needs glibc 2.@GLIBC_MINOR@ or later, and this system has $glibc" >&2
    exit 1
fi

# Renamed into place: writing over the library would crash every backend that has it mapped.
library=$("$pg_config" --pkglibdir)/rowcast.so
install -m 755 "$here/lib/rowcast.so" "$library.new"
mv -f "$library.new" "$library"
install -m 644 "$here"/extension/* "$("$pg_config" --sharedir)/extension"
echo "Installed rowcast. Add it to shared_preload_libraries, restart the server, and run: CREATE EXTENSION rowcast;"
