// C = A Bᵀ, where CuTe decides every layout of cp.async, ldmatrix and mma.
#include <cute/tensor.hpp>

using namespace cute;

constexpr int kM = 64, kN = 64, kK = 64;

template <class T, class Mma, class LoadA, class LoadB, class Major>
__device__ void gemm_tile(const T* a, const T* b, float* c, Major major) {
  using Tile = Shape<_32, _32>;
  constexpr bool kRows = is_same_v<Major, LayoutRight>;
  __shared__ alignas(16) T a_stage[32 * 32], b_stage[32 * 32];
  auto stage = composition(Swizzle<2, 3, 3>{}, make_layout(Tile{}, major));
  Tensor sa = make_tensor(make_smem_ptr(a_stage), stage);
  Tensor sb = make_tensor(make_smem_ptr(b_stage), stage);
  auto matrix = [](auto* data, auto rows, auto columns, auto order) {
    return make_tensor(make_gmem_ptr(data), make_layout(make_shape(rows, columns), order));
  };
  Tensor ga = local_tile(matrix(a, Int<kM>{}, Int<kK>{}, major), Tile{}, make_coord(blockIdx.x, _));
  Tensor gb = local_tile(matrix(b, Int<kN>{}, Int<kK>{}, major), Tile{}, make_coord(blockIdx.y, _));
  Tensor gc = local_tile(matrix(c, Int<kM>{}, Int<kN>{}, LayoutRight{}), Tile{}, make_coord(blockIdx.x, blockIdx.y));

  auto fetch = make_tiled_copy(Copy_Atom<SM80_CP_ASYNC_CACHEGLOBAL<uint128_t>, T>{},
                               make_layout(conditional_t<kRows, Shape<_32, _4>, Shape<_4, _32>>{}, major),
                               Layout<conditional_t<kRows, Shape<_1, _8>, Shape<_8, _1>>>{});
  auto mma = make_tiled_mma(Mma{}, Layout<Shape<_2, _2>>{}, cute::Tile<_32, _32, _16>{});
  auto load_a = make_tiled_copy_A(Copy_Atom<LoadA, T>{}, mma);
  auto load_b = make_tiled_copy_B(Copy_Atom<LoadB, T>{}, mma);
  auto my_fetch = fetch.get_slice(threadIdx.x);
  auto my_mma = mma.get_slice(threadIdx.x);
  auto my_a = load_a.get_slice(threadIdx.x);
  auto my_b = load_b.get_slice(threadIdx.x);

  Tensor ra = my_mma.partition_fragment_A(sa);
  Tensor rb = my_mma.partition_fragment_B(sb);
  Tensor rc = my_mma.partition_fragment_C(gc);
  clear(rc);
  for (int k = 0; k < kK / 32; ++k) {
    copy(fetch, my_fetch.partition_S(ga(_, _, k)), my_fetch.partition_D(sa));
    copy(fetch, my_fetch.partition_S(gb(_, _, k)), my_fetch.partition_D(sb));
    cp_async_fence();
    cp_async_wait<0>();
    __syncthreads();
    copy(load_a, my_a.partition_S(sa), my_a.retile_D(ra));
    copy(load_b, my_b.partition_S(sb), my_b.retile_D(rb));
    gemm(mma, ra, rb, rc);
    __syncthreads();
  }
  copy(rc, my_mma.partition_C(gc));
}

extern "C" __global__ void f16_by_rows(const half_t* a, const half_t* b, float* c) {
  gemm_tile<half_t, SM80_16x8x16_F32F16F16F32_TN, SM75_U32x4_LDSM_N, SM75_U32x2_LDSM_N>(a, b, c, LayoutRight{});
}

extern "C" __global__ void f16_k8_by_rows(const half_t* a, const half_t* b, float* c) {
  gemm_tile<half_t, SM80_16x8x8_F32F16F16F32_TN, SM75_U32x2_LDSM_N, SM75_U32x1_LDSM_N>(a, b, c, LayoutRight{});
}

extern "C" __global__ void bf16_by_columns(const bfloat16_t* a, const bfloat16_t* b, float* c) {
  gemm_tile<bfloat16_t, SM80_16x8x16_F32BF16BF16F32_TN, SM75_U16x8_LDSM_T, SM75_U16x4_LDSM_T>(a, b, c, LayoutLeft{});
}
