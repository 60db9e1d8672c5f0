// The loops of the partitioned algorithm. Each lane of a vector is a sequence of its own, so a
// sample is one vector, and a bin of a spectrum is two: the real parts, then the imaginary ones.
#pragma once

#include <cstdint>

namespace lagssm::cpu {

template <typename T>
struct Rows {
  T* data;
  int64_t stride;
};

/// Cache lines that will be needed soon. Each loop below fetches about one in two samples.
struct Lookahead {
  uintptr_t address = 0;
  int64_t stride = 0;
};

inline constexpr int64_t kLeastBlock = 32;

/// How a transform splits a polynomial of `size` coefficients.
constexpr int64_t radix_of(int64_t size) { return size == 4 || size == 16 ? 4 : 8; }

/// Evaluates a polynomial at the roots of x^size - i.
template <typename T>
struct Fourier {
  int64_t size;  ///< a power of two, from kLeastBlock
  /// Depth first, for each modulus x^n - w^radix: the real and imaginary parts of w, w^2, ...
  const T* twiddles;
  T* scratch;  ///< room for 2 size bins
};

/// out[t] = sums[t] + sum over p <= t of taps[p] signal[t - p]. No later sample meets a zero.
template <typename T>
struct SampleConvolution {
  int64_t length;  ///< a multiple of kLeastBlock
  const T* signal;
  const T* taps;  ///< for each pair: the even tap, the odd one, and their sum
  const T* sums;  ///< null for zeros
  Rows<T> out;
};

/// out[t] = sum over p <= t of taps[p] signal[t - p], for any length. If there are weights,
/// grad_taps[p] gains the sum over t of weights[t] signal[t - p].
template <typename T>
struct ShortConvolution {
  int64_t length;
  Rows<const T> signal;
  const T* taps;
  Rows<T> out;  ///< may be null
  Rows<const T> weights{};
  T* grad_taps = nullptr;
};

/// For each bin, out[t - begin] (+)= sum over p <= t, p < lags of taps[p] signal[t - p], with t
/// from `begin` up to `end`. It works from the end, so `out` may be the signal, or lie later in it.
template <typename T>
struct BinConvolution {
  int64_t bins;
  int64_t lags;
  int64_t begin;
  int64_t end;
  Rows<T> signal;
  Rows<const T> taps;
  Rows<T> out;
  bool accumulate = false;
  int64_t kept = 0;     ///< afterwards, so many entries of the signal move to its front,
  int64_t dropped = 0;  ///< from behind so many
};

/// Here the lanes are consecutive blocks of one sequence. `blocks` has their spectra X, `earlier`
/// those of the vector before, or is null, and `taps` the spectra K of the taps' first blocks. Each
/// X[t] is replaced by `scale` times the sum over p >= 1 of (K[p] - i K[p - 1]) X[t - p].
template <typename T>
struct LaneConvolution {
  int64_t bins;
  Rows<T> blocks;
  Rows<const T> earlier;
  Rows<const T> taps;
  T scale;
};

/// Strands are arrays with `width` values for each sample, a power of two. A vector holds one
/// sample of each. A null strand reads as zeros, and is not written.
template <typename T>
struct Strands {
  int64_t width;
  int64_t samples;  ///< a multiple of the number of strands
  T* const* data;   ///< lanes / width of them
};

template <typename T>
struct LanePrimitives {
  int64_t lanes;

  /// It also leaves the samples in `copy`, side by side, unless that is null.
  void (*transform)(const Fourier<T>& fourier, Rows<const T> samples, T* copy, Rows<T> bins,
                    Lookahead& ahead);

  /// samples (+)= size times the real part of the inverse transform.
  void (*restore)(const Fourier<T>& fourier, Rows<const T> bins, T* samples, bool accumulate,
                  Lookahead& ahead);

  void (*convolve_samples)(const SampleConvolution<T>& convolution, Lookahead& ahead);
  void (*convolve_short)(const ShortConvolution<T>& convolution);
  void (*convolve_bins)(const BinConvolution<T>& convolution, Lookahead& ahead);

  /// Copies `count` whole vectors, and fetches as many lines.
  void (*copy)(int64_t count, Rows<const T> from, Rows<T> to, Lookahead ahead);

  void (*interleave)(const Strands<const T>& from, Rows<T> to);
  void (*deinterleave)(Rows<const T> from, const Strands<T>& to);
  void (*convolve_lanes)(const LaneConvolution<T>& convolution);
};

}  // namespace lagssm::cpu
