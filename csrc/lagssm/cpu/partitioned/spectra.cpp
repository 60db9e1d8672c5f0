#include "lagssm/cpu/partitioned/spectra.h"

#include <cmath>
#include <map>
#include <numbers>
#include <vector>

#include "lagssm/lock.h"

namespace lagssm::cpu {
namespace {

// For the modulus x^size - exp(2 pi i turns). Turns are binary fractions, and so exact.
template <typename T>
void list_twiddles(int64_t size, double turns, std::vector<T>& twiddles) {
  if (size == 1) return;
  const auto radix = static_cast<int>(radix_of(size));
  for (int power = 1; power < radix; ++power) {
    const double angle = 2 * std::numbers::pi * (power * turns / radix);
    twiddles.insert(twiddles.end(),
                    {static_cast<T>(std::cos(angle)), static_cast<T>(std::sin(angle))});
  }
  for (int k = 0; k < radix; ++k) list_twiddles(size / radix, (turns + k) / radix, twiddles);
}

template <typename T>
const T* twiddles_for(int64_t size) {
  const Lock lock;
  static auto* const by_size = new std::map<int64_t, std::vector<T>>;  // outlives static callers
  std::vector<T>& twiddles = (*by_size)[size];
  if (twiddles.empty()) {
    twiddles.reserve(2 * size);
    list_twiddles(size, 0.25, twiddles);
  }
  return twiddles.data();
}

int64_t scratch_bins(int64_t size) {
  return size <= 8 ? 0 : size + radix_of(size) + scratch_bins(size / radix_of(size));
}

}  // namespace

template <typename T>
BlockTransform<T>::BlockTransform(int64_t size)
    : simd_(primitives<T>().by_lane),
      scratch_(scratch_bins(size) * 2 * simd_.lanes),
      fourier_{size, twiddles_for<T>(size), scratch_.data()} {}

template <typename T>
void BlockTransform<T>::join_neighbours(const Spectra<T>& spectra, int64_t count) const {
  const T scale = 1 / static_cast<T>(size());
  const auto factors = Buffer<T>::zeros(4 * simd_.lanes);
  std::fill_n(factors.data(), simd_.lanes, scale);
  std::fill_n(factors + 3 * simd_.lanes, simd_.lanes, -scale);
  Lookahead idle = idle_lookahead();
  simd_.convolve_bins({size(), 2, 0, count, spectra.at(0), {factors.data(), 0}, spectra.at(0)},
                      idle);
}

template class BlockTransform<float>;
template class BlockTransform<double>;

}  // namespace lagssm::cpu
