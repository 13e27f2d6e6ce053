// Ordinary C++ that builds both as a kernel and as a host program, whose results must agree bit for bit.
#include <cuda_bf16.h>
#include <cuda_fp16.h>

#include <cmath>
#include <cstdint>
#include <cstdio>
#include <cstring>

#ifdef __CUDACC__
#define PORTABLE __device__
#define TABLE __constant__
#define OUTLINED __device__ __noinline__
#else
#define PORTABLE
#define TABLE const
#define OUTLINED
#endif

constexpr int kCases = 4096, kResults = 96;

TABLE uint32_t kEdges[16] = {0,          1,          0xffffffff, 0x80000000, 0x7fffffff, 0x7f800000,
                             0xff800000, 0x00800000, 0x3f800000, 0x477ff000, 0x33000000, 0x7c00fc00,
                             0x03ff8001, 0x7bff0400, 31,         0x3fc00000};

template <class To, class From>
PORTABLE To bits_as(From from) {
  To to;
  memcpy(&to, &from, sizeof to);
  return to;
}

PORTABLE uint32_t operand(uint64_t index) {
  uint64_t x = (index + 1) * 0x9e3779b97f4a7c15;
  x = (x ^ x >> 31) * 0xbf58476d1ce4e5b9;
  const uint32_t word = x >> 32;
  if (x % 5 == 0) return kEdges[word % 16];
  return x % 5 < 3 ? (word & 0x8fffffff) + 0x33000000 : word;
}

struct Pair {
  uint32_t steps;
  short last;
};

OUTLINED Pair collatz(uint32_t n) {
  for (uint32_t steps = 0; steps < 40; ++steps) {
    if (n <= 1) return {steps, short(n)};
    n = n & 1 ? 3 * n + 1 : n / 2;
  }
  return {40, short(n)};
}

struct Sink {
  uint32_t* next;
  PORTABLE void word(uint32_t value) { *next++ = value; }
  PORTABLE void wide(uint64_t value) { word(value), word(value >> 32); }
  PORTABLE void real(float value) { word(value != value ? 1 : bits_as<uint32_t>(value)); }
  PORTABLE void real(__half value) { real(__half2float(value)); }
  PORTABLE void real(__nv_bfloat16 value) { real(__bfloat162float(value)); }
};

PORTABLE void evaluate(int index, Sink out) {
  const uint32_t a = operand(3 * index), b = operand(3 * index + 1), c = operand(3 * index + 2);
  const int32_t sa = a, sb = b;
  const uint64_t wide = uint64_t(a) << 32 | c;
  out.word(a + b), out.word(a - b * c), out.word(a / (b >> 9 | 1)), out.word(a % (b >> 9 | 1));
  out.word(sa / (sb >> 9 & ~3 | 2)), out.word(sa % (sb >> 9 & ~3 | 2)), out.word(sa / 7), out.word(a / 10);
  out.word(a << b % 32), out.word(a >> b % 32), out.word(sa >> b % 32), out.word(a << 7 | b >> 25);
  out.word(a & b | ~a & c), out.word(sa < sb ? sa : sb), out.word(a > b ? a : b), out.word(a >> 5 & 0x3f);
  out.word(int8_t(a) * int16_t(b)), out.word(uint8_t(a) + uint16_t(b)), out.word(int16_t(a) < int16_t(b));
  out.word(int16_t(int16_t(a) >> b % 16)), out.word(uint16_t(a) / 3), out.word((a < b) ^ (sa >= sb) | (a == c) << 1);
  out.wide(wide * b + c), out.wide(int64_t(sa) * sb), out.wide(wide / (b | 1)), out.wide(int64_t(wide) >> b % 64);
  out.wide(wide << b % 64), out.wide(int64_t(wide) / 1000), out.word(int64_t(wide) < int64_t(sb) * 65536);

  const float x = bits_as<float>(a), y = bits_as<float>(b), z = bits_as<float>(c);
  out.real(x + y), out.real(x * y), out.real(fmaf(x, y, z)), out.real(x / y), out.real(1 / x), out.real(sqrtf(x));
  out.real(fmaxf(fabsf(3 * x), fabsf(3 * y))), out.real(copysignf(x, y)), out.real(-x), out.real(floorf(x));
  out.real(rintf(x)), out.real(float(sa)), out.real(float(a)), out.real(float(wide));
  out.real(float(double(x) * y + z));
  out.word(fabsf(x) < 2e9f ? int(x) : 0), out.word((x < y) | (x >= y) << 1 | (x != y) << 2 | std::isfinite(x) << 3);

  out.real(__float2half_rn(x)), out.real(__float2half_rz(x));
  out.real(__float2half_rd(x)), out.real(__float2half_ru(x));
  out.real(__float2bfloat16_rn(x)), out.real(__float2bfloat16_rz(x)), out.real(__int2half_rn(sa >> b % 32));
  const __half2 p = bits_as<__half2>(a), q = bits_as<__half2>(b);
  for (const __half2 pair : {__floats2half2_rn(x, y), __hadd2(p, q), __hsub2(p, q), __hmul2(p, q), __hmax2(p, q),
                             __hmin2_nan(p, q), __habs2(p), __hneg2(p), __hlt2(p, q)}) {
    out.real(pair.x), out.real(pair.y);
  }
  out.word(__half2int_rz(p.x)), out.word(__hgeu(p.x, q.y)), out.word(__hle2_mask(p, q));
  const __nv_bfloat162 r = bits_as<__nv_bfloat162>(a), s = bits_as<__nv_bfloat162>(b);
  for (const __nv_bfloat162 pair : {__floats2bfloat162_rn(x, y), __hadd2(r, s), __hmul2(r, s)}) {
    out.real(pair.x), out.real(pair.y);
  }

  uint8_t counts[24] = {};
  for (uint32_t rest = a; rest != 0; rest /= 24) ++counts[rest % 24];
  out.word(counts[b % 24] | counts[a % 24] << 8);
  const Pair first = collatz(a % 100), second = collatz(b);
  out.word(first.steps + 64 * second.last);
}

#ifdef __CUDACC__
extern "C" __global__ void portable(uint32_t* results) {
  const int index = blockIdx.x * blockDim.x + threadIdx.x;
  if (index < kCases) evaluate(index, {results + index * kResults});
}
#else
int main() {
  static uint32_t results[kCases][kResults];
  for (int index = 0; index < kCases; ++index) evaluate(index, {results[index]});
  return fwrite(results, sizeof results, 1, stdout) != 1;
}
#endif
