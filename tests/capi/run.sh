#!/bin/sh
# Builds the C example and the interface test against an installed library, shared and static, and runs them.
# Usage, from the repository's root: run.sh PREFIX cuda|no-cuda
set -eu

prefix=$(cd "$1" && pwd) build=$2
golden=tests/golden/v1/layers.safetensors
export PKG_CONFIG_PATH="$prefix/lib/pkgconfig"
strict="-Wall -Wextra -Wpedantic -Werror $(pkg-config --cflags watersic)"

# The header is valid in old C and in C++, and declares exactly what the library exports.
${CC:-cc} -std=c99 $strict -fsyntax-only "$prefix/include/watersic.h"
${CXX:-c++} -std=c++11 $strict -fsyntax-only -x c++ "$prefix/include/watersic.h"
grep -v '^ *//' "$prefix/include/watersic.h" | grep -o 'watersic_[a-z_]*(' | tr -d '(' | sort > "$prefix/declared"
nm --dynamic --defined-only "$prefix/lib/libwatersic.so" | awk '{ print $3 }' | sort | diff "$prefix/declared" -

for linkage in shared static; do
    echo "== $build, $linkage"
    case $linkage in
        shared) libraries="$(pkg-config --libs watersic) -Wl,-rpath,$prefix/lib -ldl -lm" ;;
        static) libraries=$(pkg-config --static --libs watersic | sed 's/-lwatersic/-l:libwatersic.a/') ;;
    esac
    ${CC:-cc} -std=c11 -O1 $strict tests/capi/interface.c $libraries -o "$prefix/interface"
    ${CC:-cc} -std=c11 -O1 $strict examples/c/matmul.c $libraries -o "$prefix/matmul"
    if readelf --dynamic "$prefix/matmul" | grep -q libwatersic; then linked=shared; else linked=static; fi
    test "$linked" = "$linkage"

    "$prefix/interface" $golden "$build"
    for layer in trellis int sliced; do
        "$prefix/matmul" $golden $layer cpu
        if [ "$build" = cuda ]; then "$prefix/matmul" $golden $layer cuda; fi
    done
done
