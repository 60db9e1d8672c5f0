// The chunked algorithm of tables/tables.h, a few samples at a time. With S the state at the start
// of the chunk before this one, and k the taps, the output j samples into this chunk is
//
//   y[j] = C A^(Q + j + 1) S + sum over -Q <= i <= j of k[j - i] u[i]
//
// So there is no delay, and the products with tables have a whole chunk's time. They are done a few
// channels at a time as samples come, which spreads them evenly over calls.
#pragma once

#include <span>

#include "lagssm/cpu/chunked/readout.h"
#include "lagssm/cpu/streamed/stage.h"
#include "lagssm/cpu/tables/scan.h"

namespace lagssm::cpu {

/// The states of a few rows, for layers that have the same A and B: reading those tables is much of
/// a short call, and these read them once. Only the constructor and the last two methods allocate.
template <typename T>
class StreamStates {
 public:
  /// `layers` must outlive it.
  StreamStates(std::vector<const LayerTables<T>*> layers, int64_t rows)
      : layers_(std::move(layers)),
        shared_(*layers_.front()),
        rows_(rows),
        sequences_(std::ssize(layers_) * rows),
        high_(shared_.sizes.channels * sequences_ * shared_.width),
        low_(high_.size()),
        inputs_(shared_.sizes.channels * sequences_ * shared_.chunk),
        outputs_(inputs_.size()),
        recent_(sequences_ * shared_.vectors * shared_.chunk * shared_.lanes),
        ahead_(recent_.size()) {
    constexpr int64_t kJobSequences = 8;  // enough to fill register tiles
    const int64_t most = ceil_div(kJobSequences, sequences_);
    for_each_run(shared_.sizes, 0, shared_.sizes.channels, most,
                 [&](int64_t first, int64_t count) { jobs_.push_back({first, count}); });
    changes_ = Buffer<T>::zeros(most * sequences_ * shared_.width);
    reset();
  }

  /// The most samples that may come before the next `move_on`.
  int64_t room() const { return shared_.chunk - filled_; }

  /// Replaces inputs by outputs. They lie in order of time, then of row, `pitch` apart.
  void respond(int64_t layer, int64_t length, T* samples, int64_t pitch) {
    const StreamPrimitives<T>& simd = primitives<T>().stream;
    const int64_t lanes = shared_.lanes;
    for (int64_t vector = 0; vector < shared_.vectors; ++vector) {
      for (int64_t row = 0; row < rows_; ++row) {
        simd.respond({.begin = filled_,
                      .end = filled_ + length,
                      .taps = layers_[layer]->taps_of(vector),
                      .ahead = ahead(layer * rows_ + row, vector),
                      .recent = recent(layer * rows_ + row, vector),
                      .samples = {samples + row * pitch + vector * lanes, rows_ * pitch}});
      }
    }
  }

  /// Once every layer has responded to `length` samples.
  void move_on(int64_t length) {
    filled_ += length;
    for (; jobs_done_ < ceil_div(filled_ * std::ssize(jobs_), shared_.chunk); ++jobs_done_) {
      if (!is_first_chunk_) carry(jobs_[jobs_done_]);
      look_ahead(jobs_[jobs_done_]);
    }
    if (room() == 0) start_chunk();
  }

  void reset() {
    for (Buffer<T>* const buffer : {&high_, &low_, &inputs_, &outputs_, &recent_, &ahead_})
      buffer->clear();
    filled_ = jobs_done_ = 0;
    is_first_chunk_ = true;
  }

  void reset(int64_t row) {
    for (int64_t sequence = row; sequence < sequences_; sequence += rows_) {
      for (const Buffer<T>* const buffer : {&high_, &low_, &inputs_, &outputs_}) {
        const int64_t size = buffer->size() / (shared_.sizes.channels * sequences_);
        for (int64_t at = sequence * size; at < buffer->size(); at += sequences_ * size)
          std::fill_n(*buffer + at, size, T(0));
      }
      std::fill(recent(sequence, 0), recent(sequence + 1, 0), T(0));
      std::fill(ahead(sequence, 0), ahead(sequence + 1, 0), T(0));
    }
  }

  /// States are (rows, channels, size). Writing must follow a `reset()`.
  void read_state(int64_t layer, T* states) const {
    const Problem& sizes = shared_.sizes;
    const int64_t width = shared_.width;
    const int64_t chunk = shared_.chunk;
    const Buffer<T> latest(inputs_.size());
    const Buffer<T> scratch(4 * rows_ * width);
    gather_inputs(latest.data());
    std::vector<bool> is_behind(sizes.channels);
    for (const Job& job : std::span(jobs_).subspan(jobs_done_))
      std::fill_n(is_behind.begin() + job.channel, job.count, !is_first_chunk_);
    for (int64_t channel = 0; channel < sizes.channels; ++channel) {
      const int64_t first = channel * sequences_ + layer * rows_;
      const T* now = high_ + first * width;
      const auto take = [&](int64_t samples, const Buffer<T>& inputs, T* room) {
        now = scan_partial<T>(shared_.of(channel), nullptr, rows_, samples,
                              {inputs + first * chunk, chunk}, {now, width}, false, room);
      };
      if (is_behind[channel]) take(chunk, inputs_, scratch.data());
      if (filled_ > 0) take(filled_, latest, scratch + scratch.size() / 2);
      for (int64_t row = 0; row < rows_; ++row)
        std::copy_n(now + row * width, sizes.size, states + sizes.state_offset(row, channel));
    }
  }

  void write_state(int64_t layer, const T* states) {
    const Problem& sizes = shared_.sizes;
    const int64_t width = shared_.width;
    const int64_t chunk = shared_.chunk;
    // A written state is read out in this chunk, but the layer's `readouts` are for the next one.
    Readout<T> readout(width, chunk);
    for (int64_t channel = 0; channel < sizes.channels; ++channel) {
      const int64_t first = channel * sequences_ + layer * rows_;
      for (int64_t row = 0; row < rows_; ++row)
        std::copy_n(states + sizes.state_offset(row, channel), sizes.size,
                    high_ + (first + row) * width);
      readout.build(shared_.of(channel), layers_[layer]->C.data() + channel * sizes.size, 0);
      primitives<T>().multiply({.rows = rows_,
                                .depth = sizes.size,
                                .columns = chunk,
                                .left = {high_ + first * width, width},
                                .right = {readout.columns(), chunk},
                                .out = {outputs_ + first * chunk, chunk}});
    }
    for (int64_t row = 0; row < rows_; ++row) scatter_ahead(layer * rows_ + row);
  }

 private:
  // Channels of one timescale.
  struct Job {
    int64_t channel;
    int64_t count;
  };

  int64_t channels_in(int64_t vector) const {
    return std::min(shared_.lanes, shared_.sizes.channels - vector * shared_.lanes);
  }

  T* recent(int64_t sequence, int64_t vector) const {
    return recent_ + (sequence * shared_.vectors + vector) * shared_.chunk * shared_.lanes;
  }

  T* ahead(int64_t sequence, int64_t vector) const {
    return ahead_ + (sequence * shared_.vectors + vector) * shared_.chunk * shared_.lanes;
  }

  // Moves a job's states on by one chunk: S' = U W + S P.
  void carry(const Job& job) {
    const Primitives<T>& simd = primitives<T>();
    const Tables<T>& own = shared_.of(job.channel);
    const Power<T>& power = own.powers.back();
    const int64_t first = job.channel * sequences_;
    const int64_t rows = job.count * sequences_;
    const int64_t width = own.width;
    simd.multiply({.rows = rows,
                   .depth = own.chunk,
                   .columns = width,
                   .left = {inputs_ + first * own.chunk, own.chunk},
                   .right = {own.inputs.data(), width},
                   .out = {changes_.data(), width}});
    simd.multiply({.rows = rows,
                   .depth = own.triangular ? width : own.size,
                   .columns = width,
                   .left = {high_ + first * width, width},
                   .right = {power.transposed.data(), width},
                   .out = {changes_.data(), width},
                   .accumulate = true,
                   .shape = own.triangular ? Shape::upper : Shape::dense});
    simd.stream.accumulate(rows, width, power.diagonal.data(), changes_.data(),
                           high_ + first * width, low_ + first * width);
  }

  void look_ahead(const Job& job) {
    const Primitives<T>& simd = primitives<T>();
    const int64_t size = shared_.sizes.size;
    const int64_t chunk = shared_.chunk;
    int64_t first = job.channel * sequences_;
    for (int64_t channel = job.channel; channel < job.channel + job.count; ++channel) {
      for (const LayerTables<T>* const layer : layers_) {
        simd.multiply({.rows = rows_,
                       .depth = size,
                       .columns = chunk,
                       .left = {high_ + first * shared_.width, shared_.width},
                       .right = {layer->readouts + channel * size * chunk, chunk},
                       .out = {outputs_ + first * chunk, chunk}});
        first += rows_;
      }
    }
  }

  // Copies the inputs that this chunk has had so far, in the layout of `inputs_`.
  void gather_inputs(T* inputs) const {
    const int64_t chunk = shared_.chunk;
    const int64_t lanes = shared_.lanes;
    for (int64_t sequence = 0; sequence < sequences_; ++sequence) {
      for (int64_t vector = 0; vector < shared_.vectors; ++vector) {
        primitives<T>().gather(
            channels_in(vector), filled_, {recent(sequence, vector), 1, lanes},
            {inputs + (vector * lanes * sequences_ + sequence) * chunk, sequences_ * chunk});
      }
    }
  }

  void scatter_ahead(int64_t sequence) {
    const int64_t chunk = shared_.chunk;
    for (int64_t vector = 0; vector < shared_.vectors; ++vector) {
      const T* const outputs = outputs_ + (vector * shared_.lanes * sequences_ + sequence) * chunk;
      primitives<T>().gather(chunk, channels_in(vector), {outputs, 1, sequences_ * chunk},
                             {ahead(sequence, vector), shared_.lanes});
    }
  }

  void start_chunk() {
    gather_inputs(inputs_.data());
    for (int64_t sequence = 0; sequence < sequences_; ++sequence) {
      scatter_ahead(sequence);
      for (int64_t vector = 0; vector < shared_.vectors; ++vector) {
        primitives<T>().stream.spill(shared_.chunk, layers_[sequence / rows_]->taps_of(vector),
                                     recent(sequence, vector), ahead(sequence, vector));
      }
    }
    std::ranges::reverse(jobs_);  // the tables read last are the ones still in the cache
    filled_ = jobs_done_ = 0;
    is_first_chunk_ = false;
  }

  std::vector<const LayerTables<T>*> layers_;
  const LayerTables<T>& shared_;  // for what the layers have in common
  int64_t rows_;
  int64_t sequences_;  // of each channel: (layers, rows)
  std::vector<Job> jobs_;
  int64_t jobs_done_ = 0;  // in this chunk
  int64_t filled_ = 0;
  bool is_first_chunk_ = true;  // which starts with S up to date

  Buffer<T> high_;     // S: (channels, sequences, width)
  Buffer<T> low_;      // what S has rounded away, or a small dt would stall it
  Buffer<T> inputs_;   // the last chunk's: (channels, sequences, chunk)
  Buffer<T> outputs_;  // what S gives to the next chunk, likewise
  Buffer<T> recent_;   // this chunk's inputs: (sequences, vectors, chunk, lanes)
  Buffer<T> ahead_;    // what S and the last chunk give to this one, likewise
  Buffer<T> changes_;  // of one job's states
};

}  // namespace lagssm::cpu
