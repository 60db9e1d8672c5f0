#include "lagssm/cpu/streamed/chain.h"

#include "lagssm/cpu/support/flush_subnormals.h"

namespace lagssm::cpu {
namespace {

template <typename From, typename To>
void copy_samples(int64_t rows, int64_t channels, Rows<const From> from, Rows<To> to) {
  if constexpr (std::is_same_v<From, To>) {
    primitives<To>().gather(rows, channels, {from.data, from.stride, 1}, to);
  } else {
    for (int64_t row = 0; row < rows; ++row) {
      for (int64_t h = 0; h < channels; ++h)
        to.data[row * to.stride + h] = static_cast<To>(from.data[row * from.stride + h]);
    }
  }
}

}  // namespace

template <typename T>
Chain<T>::Chain(Stages stages, int64_t batch)
    : stages_(std::move(stages)),
      batch_(batch),
      channels_(stages_->front().layer.sizes.channels),
      pitch_(round_up(channels_, kPad)),
      row_blocks_(ceil_div(batch, kBlockRows)) {
  std::vector<std::vector<const LayerTables<T>*>> by_memory;
  for (const Stage<T>& stage : *stages_) {
    auto memory = std::ranges::find_if(
        by_memory, [&](const auto& layers) { return layers[0]->by_group == stage.layer.by_group; });
    if (memory == by_memory.end()) memory = by_memory.emplace(memory);
    places_.push_back({static_cast<size_t>(memory - by_memory.begin()), std::ssize(*memory)});
    memory->push_back(&stage.layer);
  }
  for (int64_t row = 0; row < batch; row += kBlockRows) {
    for (const auto& layers : by_memory)
      row_blocks_[row / kBlockRows].emplace_back(layers, std::min(kBlockRows, batch - row));
  }
  const int64_t rows = std::min(batch, kBlockRows);
  x_ = Buffer<T>::zeros(room(row_blocks_[0]) * rows * pitch_);
  inner_ = Buffer<T>::zeros(x_.size());
  mixed_ = Buffer<T>::zeros(2 * x_.size());

  // Now, and not in the first real call, the loader binds symbols and pages in code.
  const FlushSubnormals flush;
  for (int chunk = 0; chunk < 2; ++chunk) run_stages(row_blocks_[0], rows, room(row_blocks_[0]));
  reset();
}

template <typename T>
int64_t Chain<T>::room(const RowBlock& block) {
  return std::ranges::min_element(block, {}, &StreamStates<T>::room)->room();
}

template <typename T>
void Chain<T>::run_stages(RowBlock& block, int64_t rows, int64_t length) {
  for (size_t i = 0; i < places_.size(); ++i) {
    const auto [memory, layer] = places_[i];
    if (const auto& ends = (*stages_)[i].ends) {
      ends->normalize(length * rows, x_.data(), inner_.data());
      block[memory].respond(layer, length, inner_.data(), pitch_);
      ends->add_mixed(length * rows, inner_.data(), mixed_.data(), x_.data());
    } else {
      block[memory].respond(layer, length, x_.data(), pitch_);
    }
  }
  for (StreamStates<T>& states : block) states.move_on(length);
}

template <typename T>
template <typename Sample>
// NOLINTNEXTLINE(*-exception-escape): only the first `primitives()` can throw, before any Chain
void Chain<T>::run(const Sample* u, Sample* y, int64_t length) noexcept {
  const FlushSubnormals flush;
  for (int64_t first = 0; first < batch_; first += kBlockRows) {
    const int64_t rows = std::min(kBlockRows, batch_ - first);
    RowBlock& block = row_blocks_[first / kBlockRows];
    for (int64_t time = 0, count = 0; time < length; time += count) {
      count = std::min(room(block), length - time);
      const auto at = [&](int64_t row) { return ((first + row) * length + time) * channels_; };
      // Another row's NaN may linger in the padding.
      if (pitch_ > channels_) std::fill_n(x_.data(), count * rows * pitch_, T(0));
      for (int64_t row = 0; row < rows; ++row) {
        copy_samples<Sample, T>(count, channels_, {u + at(row), channels_},
                                {x_ + row * pitch_, rows * pitch_});
      }
      run_stages(block, rows, count);
      for (int64_t row = 0; row < rows; ++row) {
        copy_samples<T, Sample>(count, channels_, {x_ + row * pitch_, rows * pitch_},
                                {y + at(row), channels_});
      }
    }
  }
}

template <typename T>
void Chain<T>::reset() noexcept {
  for (RowBlock& block : row_blocks_) {
    for (StreamStates<T>& states : block) states.reset();
  }
}

template <typename T>
void Chain<T>::reset(int64_t row) noexcept {
  for (StreamStates<T>& states : row_blocks_[row / kBlockRows]) states.reset(row % kBlockRows);
}

template <typename T>
void Chain<T>::read_state(size_t stage, T* state) const {
  const FlushSubnormals flush;
  const Problem& sizes = (*stages_)[stage].layer.sizes;
  for (int64_t row = 0; row < batch_; row += kBlockRows)
    row_blocks_[row / kBlockRows][places_[stage].memory].read_state(
        places_[stage].layer, state + sizes.state_offset(row, 0));
}

template <typename T>
void Chain<T>::write_state(size_t stage, const T* state) {
  const FlushSubnormals flush;
  const Problem& sizes = (*stages_)[stage].layer.sizes;
  for (int64_t row = 0; row < batch_; row += kBlockRows)
    row_blocks_[row / kBlockRows][places_[stage].memory].write_state(
        places_[stage].layer, state + sizes.state_offset(row, 0));
}

template class Chain<float>;
template class Chain<double>;
template void Chain<float>::run(const float*, float*, int64_t) noexcept;
template void Chain<float>::run(const double*, double*, int64_t) noexcept;
template void Chain<double>::run(const float*, float*, int64_t) noexcept;
template void Chain<double>::run(const double*, double*, int64_t) noexcept;

}  // namespace lagssm::cpu
