#include "lagssm/runtime/engine.h"

#include "lagssm/cpu/support/flush_subnormals.h"

namespace lagssm::runtime {
namespace {

using cpu::kStreamPiece;
using cpu::Rows;

// Rows are taken so many at a time, which bounds the buffers between stages.
constexpr int64_t kBlockRows = 6;

template <typename From, typename To>
void copy_samples(int64_t rows, int64_t channels, Rows<const From> from, Rows<To> to) {
  if (from.stride == channels && to.stride == channels) {
    std::transform(from.data, from.data + rows * channels, to.data,
                   [](From value) { return static_cast<To>(value); });
  } else if constexpr (std::is_same_v<From, To>) {
    cpu::primitives<To>().gather(rows, channels, {from.data, from.stride, 1}, to);
  } else {
    for (int64_t row = 0; row < rows; ++row) {
      for (int64_t h = 0; h < channels; ++h)
        to.data[row * to.stride + h] = static_cast<To>(from.data[row * from.stride + h]);
    }
  }
}

template <typename T>
std::vector<cpu::LayerGroup<T>> groups_of(const ModelWeights<T>& weights) {
  std::vector<cpu::LayerGroup<T>> groups;
  groups.reserve(weights.memories.size());
  for (const MemoryWeights& memory : weights.memories) {
    groups.push_back({{.channels = weights.channels, .size = memory.size, .groups = memory.groups},
                      {memory.A.data(), memory.B.data()},
                      {},
                      memory.is_adaptive});
  }
  for (const StageWeights<T>& stage : weights.stages)
    groups[stage.memory].readouts.push_back({stage.C.data(), stage.D.data()});
  return groups;
}

}  // namespace

template <typename T>
Engine<T>::Engine(const ModelWeights<T>& weights)
    : inputs(weights.inputs),
      channels(weights.channels),
      outputs(weights.outputs),
      has_ends(weights.has_ends),
      pitch(padded<T>(channels)),
      encoder(weights.encoder),
      head(Linear<T>::head(weights.head)),
      inner_size(kStreamPiece * std::max(pitch, inputs)),
      mixed_size(kStreamPiece * std::max(2 * pitch, head.width())) {
  const cpu::FlushSubnormals flush;
  int64_t of_layers = 0;
  for (const cpu::LayerGroup<T>& group : groups_of(weights)) {
    memories.push_back(cpu::StreamedLayers<T>::create(group));
    state_offsets.push_back(state_offsets.back() + memories.back()->values_per_row());
    of_layers = std::max(of_layers, memories.back()->scratch_per_row());
  }
  scratch_size = kStreamPiece * pitch + inner_size + mixed_size + of_layers;
  std::vector<int64_t> layers(memories.size());
  for (const StageWeights<T>& stage : weights.stages)
    stages.emplace_back(stage, channels, layers[stage.memory]++);
}

template <typename T>
double Engine<T>::bytes_for(const ModelWeights<T>& weights) {
  double total = 0;
  for (const auto& group : groups_of(weights)) {
    const Problem& sizes = group.sizes;
    total += cpu::StreamedLayers<T>::bytes_for(group) +
             sizeof(double) * static_cast<double>(2 * sizes.groups * sizes.size * sizes.size);
  }
  return total;
}

template <typename T>
bool Engine<T>::can_settle() const {
  return std::ranges::all_of(memories, [](const auto& layers) { return layers->can_settle(); });
}

template <typename T>
int64_t Engine<T>::values_for(int64_t batch) const {
  return batch * state_offsets.back() + std::min(batch, kBlockRows) * scratch_size;
}

// NOLINTBEGIN(*-exception-escape): only the first `primitives()` can throw, before any Engine
template <typename T>
Runner<T>::Runner(const Engine<T>& engine, int64_t batch, T* memory) noexcept
    : engine_(&engine), batch_(batch), states_(memory), scratch_(memory + state_size()) {
  std::fill_n(memory, engine.values_for(batch), T(0));
  // Now, and not in the first real call, the loader binds symbols and pages in code.
  const cpu::FlushSubnormals flush;
  const Activations<T> spare = activations(0);  // one sample leaves their second halves unused
  run_piece<T>(0, 1, {spare.inner + engine.inner_size / 2, 0},
               {spare.mixed + engine.mixed_size / 2, 0});
  reset();
}

template <typename T>
Activations<T> Runner<T>::activations(int64_t samples) const {
  const int64_t rows = std::min(batch_, kBlockRows);
  T* const inner = scratch_ + rows * kStreamPiece * engine_->pitch;
  return {samples, scratch_, inner, inner + rows * engine_->inner_size};
}

// The block of rows that has this one.
template <typename T>
cpu::StreamRows<T> Runner<T>::rows_of(int64_t memory, int64_t row) const {
  const int64_t first = row / kBlockRows * kBlockRows;
  const int64_t rows = std::min(kBlockRows, batch_ - first);
  return {states_ + first * engine_->state_offsets.back() + rows * engine_->state_offsets[memory],
          activations(0).mixed + std::min(batch_, kBlockRows) * engine_->mixed_size, rows, clock_};
}

// For the block of rows that starts at `row`. The strides are from one row to the next.
template <typename T>
template <typename Sample>
void Runner<T>::run_piece(int64_t row, int64_t count, Rows<const Sample> u, Rows<Sample> y) {
  const Engine<T>& engine = *engine_;
  const int64_t rows = std::min(kBlockRows, batch_ - row);
  const Activations<T> at = activations(count * rows);
  const Rows<T> in =
      engine.has_ends ? Rows<T>{at.inner, engine.inputs} : Rows<T>{at.x, engine.pitch};
  const Rows<T> out = engine.has_ends ? Rows<T>{at.mixed, engine.head.width()} : in;

  // Another row's NaN may linger in the padding.
  if (in.stride > engine.inputs) std::fill_n(in.data, at.rows * in.stride, T(0));
  for (int64_t r = 0; r < rows; ++r) {
    copy_samples<Sample, T>(count, engine.inputs, {u.data + r * u.stride, engine.inputs},
                            {in.data + r * in.stride, rows * in.stride});
  }
  if (engine.has_ends) engine.encoder.apply(at.rows, {in.data, in.stride}, at.x);
  for (const Stage<T>& stage : engine.stages) {
    stage.run(at, [&](const T* inputs, const T* steps, T* outputs) {
      engine.memories[stage.memory]->respond(rows_of(stage.memory, row), stage.layer, count, inputs,
                                             steps, outputs, engine.pitch);
    });
  }
  for (int64_t memory = 0; memory < std::ssize(engine.memories); ++memory)
    engine.memories[memory]->move_on(rows_of(memory, row), count);
  if (engine.has_ends) engine.head.apply(at.rows, {at.x, engine.pitch}, out.data);
  for (int64_t r = 0; r < rows; ++r) {
    copy_samples<T, Sample>(count, engine.outputs, {out.data + r * out.stride, rows * out.stride},
                            {y.data + r * y.stride, engine.outputs});
  }
}

template <typename T>
template <typename Sample>
bool Runner<T>::run(const Sample* u, Sample* y, int64_t length) noexcept {
  const int64_t inputs = engine_->inputs;
  const int64_t outputs = engine_->outputs;
  if (length < 0 || !are_apart(u, batch_ * length * inputs, y, batch_ * length * outputs))
    return false;

  const cpu::FlushSubnormals flush;
  const int64_t start = clock_;
  for (int64_t row = 0; row < batch_; row += kBlockRows) {
    clock_ = start;
    for (int64_t time = 0; time < length; time = clock_ - start) {
      const int64_t count = std::min(kStreamPiece - clock_ % kStreamPiece, length - time);
      const int64_t sample = row * length + time;
      run_piece<Sample>(row, count, {u + sample * inputs, length * inputs},
                        {y + sample * outputs, length * outputs});
      clock_ += count;
    }
  }
  return true;
}

template <typename T>
void Runner<T>::reset() noexcept {
  std::fill_n(states_, state_size(), T(0));
  clock_ = 0;
}

template <typename T>
void Runner<T>::reset(int64_t row) noexcept {
  std::fill_n(scratch_, engine_->pitch, T(0));
  for (const Stage<T>& stage : engine_->stages) {
    engine_->memories[stage.memory]->settle(rows_of(stage.memory, row), stage.layer,
                                            row % kBlockRows, scratch_);
  }
}

template <typename T>
void Runner<T>::settle(int64_t row, const T* inputs) noexcept {
  const cpu::FlushSubnormals flush;
  const Engine<T>& engine = *engine_;
  const Activations<T> at = activations(1);
  T* const levels = engine.has_ends ? at.inner : at.x;
  std::fill_n(levels, std::max(engine.inputs, engine.pitch), T(0));
  if (inputs != nullptr) std::copy_n(inputs, engine.inputs, levels);
  if (engine.has_ends) engine.encoder.apply(1, {levels, 0}, at.x);
  for (const Stage<T>& stage : engine.stages) {
    stage.run(at, [&](const T* u, const T* /*steps*/, T* y) {
      if (y != u) std::copy_n(u, engine.pitch, y);
      engine.memories[stage.memory]->settle(rows_of(stage.memory, row), stage.layer,
                                            row % kBlockRows, y);
    });
  }
}

template <typename T>
void Runner<T>::read_state(size_t stage, T* state) const noexcept {
  const cpu::FlushSubnormals flush;
  const Stage<T>& own = engine_->stages[stage];
  const cpu::StreamedLayers<T>& layers = engine_->layers_of(stage);
  for (int64_t row = 0; row < batch_; ++row)
    layers.read(rows_of(own.memory, row), own.layer, row % kBlockRows,
                state + layers.sizes().state_offset(row, 0));
}

template <typename T>
void Runner<T>::write_state(size_t stage, const T* state) noexcept {
  const cpu::FlushSubnormals flush;
  const Stage<T>& own = engine_->stages[stage];
  const cpu::StreamedLayers<T>& layers = engine_->layers_of(stage);
  for (int64_t row = 0; row < batch_; ++row)
    layers.write(rows_of(own.memory, row), own.layer, row % kBlockRows,
                 state + layers.sizes().state_offset(row, 0));
}

template <typename T>
void Runner<T>::copy_state(const Runner& other) noexcept {
  std::copy_n(other.states_, state_size(), states_);
  clock_ = other.clock_;
}
// NOLINTEND(*-exception-escape)

template struct Engine<float>;
template class Runner<float>;
template bool Runner<float>::run(const float*, float*, int64_t) noexcept;
#ifndef LAGSSM_RUNTIME_ONLY
template struct Engine<double>;
template class Runner<double>;
template bool Runner<float>::run(const double*, double*, int64_t) noexcept;
template bool Runner<double>::run(const float*, float*, int64_t) noexcept;
template bool Runner<double>::run(const double*, double*, int64_t) noexcept;
#endif

}  // namespace lagssm::runtime
