#!/usr/bin/env bash
# Makes, in the folder $1, enough of a CUDA toolkit to build candle's CUDA backend: toolkit.sh FOLDER STAND_IN
#
# lib/ has libraries with NVIDIA's sonames, so a program that is linked against them runs with the real ones too. For
# the stand-in, they also have the few calls that candle makes. bin/nvcc leaves out candle's kernels that no test uses,
# which take most of its build, and its assertions, which the stand-in cannot call.
set -euo pipefail
toolkit=$1 stand_in=$2 here=$(dirname "$0")
mkdir -p "$toolkit"/{bin,lib,driver}

library() { cc -shared -fPIC -O2 -Wl,-soname,"lib$1.so.$2" -o "$toolkit/lib/lib$1.so.$2" "${@:3}" && ln -sf "lib$1.so.$2" "$toolkit/lib/lib$1.so"; }
nm -D --defined-only "$stand_in" | awk '$3 ~ /^cu[A-Z]/ { print "void " $3 "(void) {}" }' | library cuda 1 -x c -
library cublas 13 "$here/libraries.c"
library curand 10 "$here/libraries.c" -DRANDOM
for unused in cublasLt nvrtc cudart; do library $unused 13 -x c /dev/null; done
for name in libcuda.so libcuda.so.1; do ln -sf "$stand_in" "$toolkit/driver/$name"; done

cat > "$toolkit/bin/nvcc" <<WRAPPER
#!/usr/bin/env bash
source=\${*: -1}
case \$source in
    */moe_*.cu | */mmq_*.cu | */mmvq_*.cu | */quantized.cu | */conv.cu)
        : > "$toolkit/\${source##*/}"
        exec "$NVCC" "\${@:1:\$#-1}" "$toolkit/\${source##*/}" ;;
    src/*.cu) exec "$NVCC" -DNDEBUG "\$@" ;;
    *) exec "$NVCC" "\$@" ;;
esac
WRAPPER
chmod +x "$toolkit/bin/nvcc"
