#include "lagssm/cpu/streamed/layers.h"

#include <cmath>
#include <numeric>

#include "lagssm/cpu/recurrent/narrow_bands.h"
#include "lagssm/cpu/streamed/adaptive_layers.h"
#include "lagssm/cpu/streamed/chunked_layers.h"
#include "lagssm/cpu/streamed/narrow_layers.h"
#include "lagssm/cpu/streamed/recurrent_layers.h"

namespace lagssm::cpu {
namespace {

// Solves x = A x + B by Gaussian elimination. It is not finite if there is no single solution.
void write_steady_state(const double* A, const double* B, int64_t size, double* x) {
  const int64_t width = size + 1;
  std::vector<double> system(size * width);
  for (int64_t n = 0; n < size; ++n) {
    for (int64_t m = 0; m < size; ++m) system[n * width + m] = (n == m ? 1 : 0) - A[n * size + m];
    system[n * width + size] = B[n];
  }
  // From the last column, so that a lower triangular A has nothing to eliminate.
  for (int64_t n = size - 1; n >= 0; --n) {
    double* const own = &system[n * width];
    double* pivot = own;
    for (double* row = system.data(); row != own; row += width) {
      if (std::abs(row[n]) > std::abs(pivot[n])) pivot = row;
    }
    if (pivot != own) std::swap_ranges(own, own + width, pivot);
    for (double* row = system.data(); row != own; row += width) {
      if (row[n] == 0) continue;
      const double factor = -row[n] / own[n];
      add_scaled(row, factor, own, n);
      row[size] += factor * own[size];
    }
  }
  for (int64_t n = 0; n < size; ++n) {
    const double* const row = &system[n * width];
    x[n] = (row[size] - std::inner_product(row, row + n, x, 0.0)) / row[n];
  }
}

// The chunked algorithm rounds the state once a chunk, which a narrow band needs.
template <typename T>
bool is_recurrent(const LayerGroup<T>& group) {
  const int64_t size = group.sizes.size;
  for (int64_t g = 0;
       sizeof(T) == 4 && size <= kFewStates && group.matrices.A && g < group.sizes.groups; ++g) {
    if (is_narrow_band(group.matrices.A + g * size * size, size)) return false;
  }
  return size <= kFewStates;
}

}  // namespace

template <typename T>
std::unique_ptr<StreamedLayers<T>> StreamedLayers<T>::create(const LayerGroup<T>& group) {
  if (group.is_adaptive) return std::make_unique<AdaptiveLayers<T>>(group);
  if (is_recurrent(group)) return std::make_unique<RecurrentLayers<T>>(group);
  if (group.sizes.size == NarrowLayers<T>::kSize) return std::make_unique<NarrowLayers<T>>(group);
  return std::make_unique<ChunkedLayers<T>>(group);
}

template <typename T>
double StreamedLayers<T>::bytes_for(const LayerGroup<T>& group) {
  const Problem& sizes = group.sizes;
  const int64_t layers = std::ssize(group.readouts);
  const auto channels = static_cast<double>(layers * round_up(sizes.channels, kPad));
  const auto size = static_cast<double>(sizes.size);
  if (is_recurrent(group)) return sizeof(T) * channels * (size + 3) * (size + 3);
  const auto chunk = static_cast<double>(stream_chunk(sizes.size));
  const double width = size + kPad;
  const double of_timescale = 2 * width * ((std::log2(chunk) + 1) * width + chunk);
  return sizeof(T) *
         (static_cast<double>(sizes.groups) * of_timescale + channels * (width + 3) * (chunk + 3));
}

template <typename T>
StreamedLayers<T>::StreamedLayers(const LayerGroup<T>& group)
    : lanes_(primitives<T>().by_lane.lanes),
      vectors_(ceil_div(group.sizes.channels, lanes_)),
      sizes_(group.sizes),
      responses_(sizes_.groups * sizes_.size) {
  const int64_t size = sizes_.size;
  for (int64_t g = 0; g < sizes_.groups; ++g)
    write_steady_state(group.matrices.A + g * size * size, group.matrices.B + g * size, size,
                       &responses_[g * size]);
  for (const auto& [C, D] : group.readouts) {
    for (int64_t h = 0; h < sizes_.channels; ++h) {
      gains_.push_back(std::inner_product(C + h * size, C + (h + 1) * size,
                                          &responses_[sizes_.group_of(h) * size], double{D[h]}));
    }
  }
}

template <typename T>
bool StreamedLayers<T>::can_settle() const {
  return std::ranges::all_of(gains_, [](double gain) { return std::isfinite(gain); });
}

template <typename T>
void StreamedLayers<T>::settle(const StreamRows<T>& rows, int64_t layer, int64_t row,
                               T* levels) const {
  clear(rows, layer, row);
  for (int64_t h = 0; h < sizes_.channels; ++h) {
    if (levels[h] == 0) continue;
    const double output = levels[h] * gains_[layer * sizes_.channels + h];
    hold(rows, layer, row, {h, levels[h], output, &responses_[sizes_.group_of(h) * sizes_.size]});
    levels[h] = static_cast<T>(output);
  }
}

template class StreamedLayers<float>;
#ifndef LAGSSM_RUNTIME_ONLY
template class StreamedLayers<double>;
#endif

}  // namespace lagssm::cpu
