// Fourier transforms with no shuffles. A polynomial modulo x^n - w^R splits into its R remainders
// modulo x^(n/R) - w exp(2 pi i k / R): scale its R parts by 1, w, w^2, ..., and take their DFT.
#pragma once

#include <numbers>

#include "lagssm/cpu/simd/complex.h"

namespace lagssm::cpu::LAGSSM_ISA {

/// Times i, or times -i.
template <bool Inverse, typename T>
LAGSSM_INLINE inline Complex<T> quarter_turn(const Complex<T>& z) {
  return Inverse ? Complex<T>{z.im, -z.re} : Complex<T>{-z.im, z.re};
}

template <bool Inverse, typename T>
LAGSSM_INLINE inline void dft(Complex<T> (&z)[4]) {
  const Complex<T> even_sum = z[0] + z[2];
  const Complex<T> even_gap = z[0] - z[2];
  const Complex<T> odd_sum = z[1] + z[3];
  const Complex<T> odd_gap = quarter_turn<Inverse>(z[1] - z[3]);
  z[0] = even_sum + odd_sum;
  z[1] = even_gap + odd_gap;
  z[2] = even_sum - odd_sum;
  z[3] = even_gap - odd_gap;
}

template <bool Inverse, typename T>
LAGSSM_INLINE inline void dft(Complex<T> (&z)[8]) {
  Complex<T> even[4] = {z[0], z[2], z[4], z[6]};
  Complex<T> odd[4] = {z[1], z[3], z[5], z[7]};
  dft<Inverse>(even);
  dft<Inverse>(odd);
  LAGSSM_UNROLL for (int k = 0; k < 4; ++k) {
    Complex<T> turned = k < 2 ? odd[k] : quarter_turn<Inverse>(odd[k]);
    if (k % 2 == 1) {
      constexpr T kHalfRoot = std::numbers::sqrt2_v<T> / 2;
      turned = turned + quarter_turn<Inverse>(turned);
      turned = {kHalfRoot * turned.re, kHalfRoot * turned.im};
    }
    z[k] = even[k] + turned;
    z[k + 4] = even[k] - turned;
  }
}

/// One polynomial in the tree of remainders. Its parts get one spare entry each, so that they fall
/// in different sets of the cache.
template <typename T>
struct Remainder {
  int64_t size;
  const T* twiddles;
  T* scratch;

  LAGSSM_INLINE int64_t radix() const { return radix_of(size); }
  LAGSSM_INLINE int64_t part_size() const { return radix() == 4 ? size >> 2 : size >> 3; }
  LAGSSM_INLINE int64_t pitch() const { return (part_size() + 1) * kBin<T>; }
  LAGSSM_INLINE Remainder part(int64_t k) const {
    return {part_size(), twiddles + 2 * (radix() - 1 + k * (part_size() - 1)),
            scratch + radix() * pitch()};
  }
};

/// Times w^power, or times its conjugate.
template <bool Inverse, typename T>
LAGSSM_INLINE inline Complex<T> twiddled(const Complex<T>& z, const T* twiddles, int power) {
  if (power == 0) return z;
  const Vec<T> cosine = splat(twiddles[2 * power - 2]);
  const Vec<T> sine = splat(twiddles[2 * power - 1]);
  if (Inverse) return {cosine * z.re + sine * z.im, cosine * z.im - sine * z.re};
  return {cosine * z.re - sine * z.im, cosine * z.im + sine * z.re};
}

/// One butterfly, from `from` to `to`.
template <bool Inverse, int Radix, typename T>
LAGSSM_INLINE inline void butterfly(const T* twiddles, Rows<const T> from, Rows<T> to) {
  Complex<T> z[Radix];
  LAGSSM_UNROLL for (int m = 0; m < Radix; ++m) {
    z[m] = load_bin(from.data + m * from.stride);
    if (!Inverse) z[m] = twiddled<false>(z[m], twiddles, m);
  }
  dft<Inverse>(z);
  LAGSSM_UNROLL for (int m = 0; m < Radix; ++m)
      store_bin(to.data + m * to.stride, Inverse ? twiddled<true>(z[m], twiddles, m) : z[m]);
}

/// Between a remainder's coefficients and its parts, which are in its scratch.
template <bool Inverse, int Radix, typename T>
void butterflies(const Remainder<T>& node, T* coefficients) {
  const int64_t step = node.part_size() * kBin<T>;
  const int64_t pitch = node.pitch();
  LAGSSM_ROLLED for (int64_t j = 0; j < step; j += kBin<T>) {
    if constexpr (Inverse) {
      butterfly<true, Radix, T>(node.twiddles, {node.scratch + j, pitch}, {coefficients + j, step});
    } else {
      butterfly<false, Radix, T>(node.twiddles, {coefficients + j, step},
                                 {node.scratch + j, pitch});
    }
  }
}

/// Spectra are written by the transform and read by its inverse.
template <bool Inverse, typename T>
using Bins = Rows<std::conditional_t<Inverse, const T, T>>;

/// Between parts of Size coefficients and their bins.
template <bool Inverse, int Size, typename T>
LAGSSM_INLINE inline void leaves(const Remainder<T>& node, Bins<Inverse, T> bins,
                                 Lookahead& ahead) {
  const T* twiddles = node.twiddles + 2 * (node.radix() - 1);
  T* part = node.scratch;
  for (T* const end = part + node.radix() * (Size + 1) * kBin<T>; part != end;) {
    LAGSSM_UNROLL for (int i = 0; i < 8 / Size; ++i) {
      if constexpr (Inverse) {
        butterfly<true, Size, T>(twiddles, bins, {part, kBin<T>});
      } else {
        butterfly<false, Size, T>(twiddles, {part, kBin<T>}, bins);
      }
      bins.data += Size * bins.stride;
      twiddles += 2 * (Size - 1);
      part += (Size + 1) * kBin<T>;
    }
    bins.data = opaque(bins.data);
    fetch<2>(ahead);
  }
}

/// Between a remainder's parts and its bins.
template <bool Inverse, typename T>
Lookahead descend(const Remainder<T> node, Bins<Inverse, T> bins, Lookahead ahead) {
  const int64_t size = node.part_size();
  if (size == 4) leaves<Inverse, 4>(node, bins, ahead);
  if (size == 8) leaves<Inverse, 8>(node, bins, ahead);
  const auto split = radix_of(size) == 4 ? butterflies<Inverse, 4, T> : butterflies<Inverse, 8, T>;
  for (int64_t k = 0; size > 8 && k < node.radix(); ++k) {
    const Remainder<T> part = node.part(k);
    T* const coefficients = node.scratch + k * node.pitch();
    if (!Inverse) split(part, coefficients);
    ahead = descend<Inverse>(part, {bins.data + k * size * bins.stride, bins.stride}, ahead);
    if (Inverse) split(part, coefficients);
  }
  return ahead;
}

/// cos(m pi / 16): the first modulus is always x^n - i, with a radix of 8.
template <typename T>
constexpr T root_cosine(int m) {
  constexpr double kValues[] = {1,
                                0.98078528040323044913,
                                0.92387953251128675613,
                                0.83146961230254523708,
                                0.70710678118654752440,
                                0.55557023301960222474,
                                0.38268343236508977173,
                                0.19509032201612826785};
  return static_cast<T>(kValues[m]);
}

/// The first butterflies have real inputs. Size is 0 unless it is known to the compiler.
template <int Size, bool Copies, typename T>
void transform_as(const Fourier<T>& fourier, Rows<const T> samples, T* copy, Rows<T> bins,
                  Lookahead& lookahead) {
  const Remainder<T> root{Size > 0 ? Size : fourier.size, fourier.twiddles, fourier.scratch};
  const int64_t count = root.size >> 3;
  const int64_t gap = count * samples.stride;
  Lookahead ahead = lookahead;
  LAGSSM_ROLLED for (int64_t j = 0; j < count; ++j) {
    fetch<2>(ahead);
    Complex<T> z[8];
    LAGSSM_UNROLL for (int m = 0; m < 8; ++m) {
      const Vec<T> x = load(samples.data + m * gap);
      if (Copies) store(copy + (m * count + j) * kLanes<T>, x);
      z[m] = m == 0 ? Complex<T>{x, -Vec<T>{}}  // adding -0 changes nothing, so it costs nothing
                    : Complex<T>{root_cosine<T>(m) * x, root_cosine<T>(8 - m) * x};
    }
    dft<false>(z);
    LAGSSM_UNROLL for (int k = 0; k < 8; ++k)
        store_bin(root.scratch + (k * (count + 1) + j) * kBin<T>, z[k]);
    samples.data = opaque(samples.data + samples.stride);
  }
  if constexpr (Size > 0) {
    leaves<false, Size / 8>(root, bins, ahead);
  } else {
    ahead = descend<false>(root, bins, ahead);
  }
  lookahead = ahead;
}

/// Of the last butterflies' outputs, only the real parts are wanted.
template <int Size, bool Adds, typename T>
void restore_as(const Fourier<T>& fourier, Rows<const T> bins, T* samples, Lookahead& lookahead) {
  const Remainder<T> root{Size > 0 ? Size : fourier.size, fourier.twiddles, fourier.scratch};
  const int64_t count = root.size >> 3;
  Lookahead ahead = lookahead;
  if constexpr (Size > 0) {
    leaves<true, Size / 8>(root, bins, ahead);
  } else {
    ahead = descend<true>(root, bins, ahead);
  }
  LAGSSM_ROLLED for (int64_t j = 0; j < count; ++j) {
    fetch<2>(ahead);
    Complex<T> z[8];
    LAGSSM_UNROLL for (int k = 0; k < 8; ++k) z[k] =
        load_bin(root.scratch + (k * (count + 1) + j) * kBin<T>);
    dft<true>(z);
    LAGSSM_UNROLL for (int m = 0; m < 8; ++m) {
      T* const sample = samples + (m * count + j) * kLanes<T>;
      Vec<T> value = Adds ? load(sample) : -Vec<T>{};
      value += root_cosine<T>(m) * z[m].re;
      if (m > 0) value += root_cosine<T>(8 - m) * z[m].im;
      store(sample, value);
    }
  }
  lookahead = ahead;
}

/// Calls body(Constant<size or 0>, std::bool_constant<flag>).
template <typename Body>
LAGSSM_INLINE inline void with_size(int64_t size, bool flag, const Body& body) {
  const auto with_flag = [&](auto known) LAGSSM_INLINE {
    flag ? body(known, std::true_type{}) : body(known, std::false_type{});
  };
  size == 32   ? with_flag(Constant<32>{})
  : size == 64 ? with_flag(Constant<64>{})
               : with_flag(Constant<0>{});
}

template <typename T>
void transform(const Fourier<T>& fourier, Rows<const T> samples, T* copy, Rows<T> bins,
               Lookahead& ahead) {
  with_size(fourier.size, copy != nullptr, [&](auto size, auto copies) LAGSSM_INLINE {
    transform_as<size(), copies()>(fourier, samples, copy, bins, ahead);
  });
}

template <typename T>
void restore(const Fourier<T>& fourier, Rows<const T> bins, T* samples, bool accumulate,
             Lookahead& ahead) {
  with_size(fourier.size, accumulate, [&](auto size, auto adds) LAGSSM_INLINE {
    restore_as<size(), adds()>(fourier, bins, samples, ahead);
  });
}

}  // namespace lagssm::cpu::LAGSSM_ISA
