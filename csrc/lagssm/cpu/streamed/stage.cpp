#include "lagssm/cpu/streamed/stage.h"

#include "lagssm/cpu/chunked/readout.h"
#include "lagssm/cpu/plan.h"

namespace lagssm::cpu {

template <typename T>
TableSet<T> stream_tables(const StageWeights<T>& weights) {
  const int64_t size = weights.sizes.size;
  TableSet<T> tables(weights.sizes.groups);
  for (int64_t group = 0; group < std::ssize(tables); ++group) {
    tables[group] =
        std::make_shared<const Tables<T>>(weights.A + group * size * size, weights.B + group * size,
                                          size, stream_chunk(weights.sizes));
  }
  return tables;
}

template <typename T>
LayerTables<T>::LayerTables(const StageWeights<T>& weights, TableSet<T> tables)
    : sizes(weights.sizes),
      by_group(std::move(tables)),
      lanes(primitives<T>().by_lane.lanes),
      vectors(ceil_div(sizes.channels, lanes)),
      width(by_group[0]->width),
      chunk(by_group[0]->chunk),
      C(weights.C, weights.C + sizes.channels * sizes.size),
      readouts(sizes.channels * sizes.size * chunk),
      taps(Buffer<T>::zeros(vectors * 2 * chunk * lanes)) {
  const int64_t size = sizes.size;
  Readout<T> near(width, chunk);
  Readout<T> far(width, chunk);
  for (int64_t h = 0; h < sizes.channels; ++h) {
    near.build(of(h), weights.C + h * size, weights.D[h]);
    far.build(of(h), near.rows() + chunk * width, 0);
    std::copy_n(far.columns(), size * chunk, readouts + h * size * chunk);
    T* const own = taps + (h / lanes * 2 * chunk * lanes + h % lanes);
    for (int64_t lag = 0; lag < chunk; ++lag) {
      own[lag * lanes] = near.taps()[lag];
      own[(chunk + lag) * lanes] = far.taps()[lag];
    }
  }
}

template <typename T>
bool LayerTables<T>::is_finite() const {
  const auto all_are = [](const Buffer<T>& table) {
    return std::all_of(table.data(), table + table.size(), [](T x) { return std::isfinite(x); });
  };
  return all_are(readouts) && all_are(taps) &&
         std::ranges::all_of(by_group, [](const auto& own) { return own->finite; });
}

template <typename T>
BlockEnds<T>::BlockEnds(const StageWeights<T>& weights)
    : channels_(weights.sizes.channels),
      width_(round_up(channels_, kPad)),
      epsilon_(static_cast<T>(weights.epsilon)),
      norm_weight_(Buffer<T>::zeros(width_)),
      norm_bias_(Buffer<T>::zeros(width_)),
      mix_weight_(Buffer<T>::zeros(channels_ * 2 * width_)),
      mix_bias_(Buffer<T>::zeros(2 * width_)) {
  std::copy_n(weights.norm_weight, channels_, norm_weight_.data());
  std::copy_n(weights.norm_bias, channels_, norm_bias_.data());
  for (const int64_t half : {0, 1}) {
    std::copy_n(weights.mix_bias + half * channels_, channels_, mix_bias_ + half * width_);
    primitives<T>().gather(channels_, channels_,
                           {weights.mix_weight + half * channels_ * channels_, 1, channels_},
                           {mix_weight_ + half * width_, 2 * width_});
  }
}

template <typename T>
void BlockEnds<T>::normalize(int64_t rows, const T* x, T* out) const {
  primitives<T>().stream.normalize(
      {channels_, width_, norm_weight_.data(), norm_bias_.data(), epsilon_}, rows, x, out);
}

template <typename T>
void BlockEnds<T>::add_mixed(int64_t rows, T* y, T* mixed, T* x) const {
  const Primitives<T>& simd = primitives<T>();
  simd.stream.gelu(rows * width_, y);
  simd.multiply({.rows = rows,
                 .depth = channels_,
                 .columns = 2 * width_,
                 .left = {y, width_},
                 .right = {mix_weight_.data(), 2 * width_},
                 .out = {mixed, 2 * width_},
                 .in_order = true});
  simd.stream.add_gated(rows, width_, mixed, mix_bias_.data(), x);
}

template TableSet<float> stream_tables(const StageWeights<float>&);
template TableSet<double> stream_tables(const StageWeights<double>&);
template struct LayerTables<float>;
template struct LayerTables<double>;
template class BlockEnds<float>;
template class BlockEnds<double>;

}  // namespace lagssm::cpu
