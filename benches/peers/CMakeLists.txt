# Builds llama.cpp's CPU backend from LLAMA_SOURCE, behind the small C interface that main.rs loads.
cmake_minimum_required(VERSION 3.18)
project(peer C CXX)
option(PEER_AVX2 "Limit ggml to AVX2, and leave llama out" OFF)

set(CMAKE_BUILD_TYPE Release)
set(CMAKE_CXX_STANDARD 17)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(BUILD_SHARED_LIBS OFF CACHE BOOL "")
if(PEER_AVX2)
  set(GGML_NATIVE OFF CACHE BOOL "")
  foreach(feature SSE42 AVX AVX2 BMI2 FMA F16C)
    set(GGML_${feature} ON CACHE BOOL "")
  endforeach()
endif()
# GCC 12 warns thousands of times about its own AVX-512 headers.
add_compile_options(-Wno-uninitialized -Wno-maybe-uninitialized)
add_subdirectory(${LLAMA_SOURCE} llama EXCLUDE_FROM_ALL)

add_library(peer SHARED matmul.cpp)
target_link_libraries(peer PRIVATE ggml)
# Two builds share one process, so neither may bind to the other's symbols.
target_link_options(peer PRIVATE -Wl,-Bsymbolic -Wl,--exclude-libs,ALL)
if(NOT PEER_AVX2)
  target_sources(peer PRIVATE generate.cpp)
  target_link_libraries(peer PRIVATE llama)
endif()
