// The few CUDA driver functions that the example needs, loaded at run time so that it builds with no CUDA toolkit.
// A server has its own context, streams and allocator, from the driver or from the runtime.

#ifndef DEVICE_H
#define DEVICE_H

#include <dlfcn.h>
#include <stdio.h>
#include <stdlib.h>

// Calls the driver's function `name`, whose parameters are `types`, and exits if it fails. Device addresses are
// 64-bit integers in the driver's header and pointers here, which are passed in the same way.
#define DRIVER(name, types, ...) driver_check(#name, ((int(*) types)driver_function(#name))(__VA_ARGS__))

typedef void (*DriverFunction)(void);

static inline DriverFunction driver_function(const char *name) {
    static void *library;
    if (!library) library = dlopen("libcuda.so", RTLD_NOW);
    if (!library) library = dlopen("libcuda.so.1", RTLD_NOW);
    union { void *object; DriverFunction function; } symbol = {library ? dlsym(library, name) : NULL};
    if (!symbol.object) {
        fprintf(stderr, "no NVIDIA driver with %s was found\n", name);
        exit(EXIT_FAILURE);
    }
    return symbol.function;
}

static inline void driver_check(const char *name, int result) {
    if (result != 0) {
        fprintf(stderr, "%s failed with CUDA error %d\n", name, result);
        exit(EXIT_FAILURE);
    }
}

// Makes the first GPU current, and returns a new stream on it.
static inline void *device_start(void) {
    int device;
    void *context, *stream;
    DRIVER(cuInit, (unsigned), 0);
    DRIVER(cuDeviceGet, (int *, int), &device, 0);
    DRIVER(cuDevicePrimaryCtxRetain, (void **, int), &context, device);
    DRIVER(cuCtxSetCurrent, (void *), context);
    DRIVER(cuStreamCreate, (void **, unsigned), &stream, 0);
    return stream;
}

// Device memory, filled from `source` unless that is NULL.
static inline void *device_allocate(size_t bytes, const void *source) {
    void *memory;
    DRIVER(cuMemAlloc_v2, (void **, size_t), &memory, bytes);
    if (source) DRIVER(cuMemcpyHtoD_v2, (void *, const void *, size_t), memory, source, bytes);
    return memory;
}

// Waits for the stream, and copies device memory to the host.
static inline void device_read(void *target, const void *memory, size_t bytes, void *stream) {
    DRIVER(cuStreamSynchronize, (void *), stream);
    DRIVER(cuMemcpyDtoH_v2, (void *, const void *, size_t), target, memory, bytes);
}

static inline void device_free(void *memory) { DRIVER(cuMemFree_v2, (void *), memory); }

#endif
