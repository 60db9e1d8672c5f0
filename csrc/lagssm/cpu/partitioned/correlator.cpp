#include "lagssm/cpu/partitioned/correlator.h"

namespace lagssm::cpu {

template <typename T>
Correlator<T>::Correlator(const Problem& problem, const Partition& partition,
                          const Signal<const T>& weights)
    : weights_(problem, weights),
      fourier_(partition.block),
      lags_(partition.lags),
      reversed_(fourier_.size(), partition.span),
      sums_(fourier_.size(), lags_ + 1),
      samples_(fourier_.size() * simd_.lanes) {
  sums_.clear();
}

template <typename T>
void Correlator<T>::start_block(const Span& span, int64_t block, Lookahead& ahead) {
  const int64_t size = fourier_.size();
  const Rows<const T> own =
      weights_.read(span.bundle, span.time + block * size, size, samples_.data());
  fourier_.transform({own.data + (size - 1) * own.stride, -own.stride},
                     reversed_.at(span.blocks - 1 - block), ahead);
}

template <typename T>
void Correlator<T>::link_blocks(const Span& span, const Spectra<T>& inputs, bool moves_on,
                                Lookahead& ahead) {
  const int64_t total = span.history + span.blocks;
  const int64_t count = std::min(total, lags_ + 1);
  simd_.convolve_bins({.bins = fourier_.size(),
                       .lags = span.blocks,
                       .begin = total - count,
                       .end = total,
                       .signal = inputs.at(0),
                       .taps = reversed_.read(0),
                       .out = sums_.at(lags_ + 1 - count),
                       .accumulate = true,
                       .kept = moves_on ? span.kept : 0,
                       .dropped = total - span.kept},
                      ahead);
}

template <typename T>
TapRows<T> Correlator<T>::finish(int64_t channels, int64_t reach) {
  const int64_t size = fourier_.size();
  reversed_ = {};
  fourier_.join_neighbours(sums_, lags_ + 1);
  TapRows<T> gradient(channels, reach);
  Lookahead idle = idle_lookahead();
  for (int64_t p = 0; p * size < reach; ++p) {
    fourier_.restore(sums_.read(lags_ - p), samples_.data(), false, idle);
    gradient.from_lanes(p * size, size, {samples_ + (size - 1) * simd_.lanes, -simd_.lanes});
  }
  return gradient;
}

template class Correlator<float>;
template class Correlator<double>;

}  // namespace lagssm::cpu
