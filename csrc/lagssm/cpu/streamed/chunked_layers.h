// The chunked algorithm of tables/tables.h, a few samples at a time. With S the state at the start
// of the chunk before this one, and k the taps, the output j samples into this chunk is
//
//   y[j] = C A^(Q + j + 1) S + sum over -Q <= i <= j of k[j - i] u[i]
//
// So there is no delay, and the products with tables have a whole chunk's time. They are done a few
// channels at a time as samples come, which spreads them evenly over calls. In the first chunk, S
// is the state at its own start.
#pragma once

#include <numeric>

#include "lagssm/cpu/streamed/stream_tables.h"
#include "lagssm/cpu/tables/scan.h"

namespace lagssm::cpu {

template <typename T>
class ChunkedLayers : public StreamedLayers<T> {
 public:
  explicit ChunkedLayers(const LayerGroup<T>& group)
      : StreamedLayers<T>(group),
        channels_(group.sizes.channels),
        size_(group.sizes.size),
        width_(round_up(size_, kPad)),
        chunk_(stream_chunk(size_)),
        job_channels_(ceil_div(kJobSequences, std::ssize(group.readouts))) {
    for (int64_t g = 0; g < group.sizes.groups; ++g) {
      by_group_.push_back(std::make_shared<const Tables<T>>(
          group.matrices.A + g * size_ * size_, group.matrices.B + g * size_, size_, chunk_));
    }
    for (const LayerReadout<T>& readout : group.readouts)
      layers_.emplace_back(group.sizes, by_group_, readout, lanes_);
    for_each_run(group.sizes, 0, channels_, job_channels_, [&](int64_t first, int64_t count) {
      jobs_.push_back({first, count, &tables_of(first)});
    });
  }

  int64_t values_per_row() const override {
    return 2 * std::ssize(layers_) * (channels_ * (width_ + chunk_) + vectors_ * lanes_ * chunk_);
  }

  int64_t scratch_per_row() const override {
    return std::max(job_channels_ * std::ssize(layers_) * width_, 4 * width_ + chunk_);
  }

  int64_t span() const override { return 2 * chunk_; }

  bool is_finite(int64_t layer) const override {
    return layers_[layer].is_finite() &&
           std::ranges::all_of(by_group_, [](const auto& own) { return own->finite; });
  }

  void respond(const StreamRows<T>& rows, int64_t layer, int64_t length, const T* u,
               const T* /*steps*/, T* y, int64_t pitch) const override {
    const States states(*this, rows);
    for (int64_t vector = 0; vector < vectors_; ++vector) {
      for (int64_t row = 0; row < rows.rows; ++row) {
        const int64_t own = by_time(layer * rows.rows + row, vector * lanes_);
        const int64_t at = row * pitch + vector * lanes_;
        simd_.stream.respond({.begin = states.filled,
                              .end = states.filled + length,
                              .taps = taps_of(layer, vector * lanes_),
                              .ahead = states.ahead + own,
                              .recent = states.recent + own,
                              .inputs = {u + at, rows.rows * pitch},
                              .outputs = {y + at, rows.rows * pitch}});
      }
    }
  }

  void move_on(const StreamRows<T>& rows, int64_t length) const override {
    const States states(*this, rows);
    for (int64_t i = jobs_by(states.filled), end = jobs_by(states.filled + length); i < end; ++i) {
      if (rows.clock >= chunk_) carry(states, job(rows, i), rows.scratch);
      look_ahead(states, job(rows, i), rows.rows);
    }
    if (states.filled + length == chunk_) start_chunk(states, rows.rows);
  }

  void read(const StreamRows<T>& rows, int64_t layer, int64_t row, T* state) const override {
    const States states(*this, rows);
    const int64_t sequence = layer * rows.rows + row;
    T* const latest = rows.scratch + 4 * width_;
    for (int64_t i = 0; i < std::ssize(jobs_); ++i) {
      const Job& own = job(rows, i);
      for (int64_t h = own.channel; h < own.channel + own.count; ++h) {
        const int64_t at = h * states.sequences + sequence;
        const T* now = states.high + at * width_;
        const auto take = [&](int64_t samples, const T* inputs, T* room) {
          now = scan_partial<T>(*own.tables, nullptr, 1, samples, {inputs, chunk_}, {now, width_},
                                false, room);
        };
        if (rows.clock >= chunk_ && i >= jobs_by(states.filled))
          take(chunk_, states.inputs + at * chunk_, rows.scratch);
        simd_.gather(1, states.filled, {states.recent + by_time(sequence, h), 0, lanes_},
                     {latest, 0});
        if (states.filled > 0) take(states.filled, latest, rows.scratch + 2 * width_);
        std::copy_n(now, size_, state + h * size_);
      }
    }
  }

  // A written state is read out in this chunk, but `readouts` are for the next. So it is stepped.
  void write(const StreamRows<T>& rows, int64_t layer, int64_t row, const T* state) const override {
    const States states(*this, rows);
    const int64_t sequence = layer * rows.rows + row;
    for (int64_t h = 0; h < channels_; ++h) {
      T* const high = states.high + (h * states.sequences + sequence) * width_;
      std::copy_n(state + h * size_, size_, high);
      const T* const C = layers_[layer].C.data() + h * size_;
      const T* now = high;
      for (int64_t j = 0; j < chunk_; ++j) {
        T* const next = rows.scratch + j % 2 * width_;
        tables_of(h).advance(0, 1, {now, width_}, {next, width_}, false);
        now = next;
        states.ahead[by_time(sequence, h) + j * lanes_] =
            static_cast<T>(std::inner_product(C, C + size_, now, 0.0));
      }
    }
  }

 private:
  using StreamedLayers<T>::lanes_;
  using StreamedLayers<T>::vectors_;
  using typename StreamedLayers<T>::Steady;

  static constexpr int64_t kJobSequences = 8;  // enough to fill register tiles

  // Channels of one timescale.
  struct Job {
    int64_t channel;
    int64_t count;
    const Tables<T>* tables;
  };

  // The arrays within StreamRows::values.
  struct States {
    States(const ChunkedLayers& layers, const StreamRows<T>& rows)
        : sequences(std::ssize(layers.layers_) * rows.rows),
          filled(rows.clock & (layers.chunk_ - 1)),
          high(rows.values),
          low(high + layers.channels_ * sequences * layers.width_),
          inputs(low + (low - high)),
          outputs(inputs + layers.channels_ * sequences * layers.chunk_),
          recent(outputs + (outputs - inputs)),
          ahead(recent + layers.by_time(sequences, 0)) {}

    int64_t sequences;  // of each channel: (layers, rows)
    int64_t filled;     // the samples of this chunk so far
    T* high;            // S: (channels, sequences, width)
    T* low;             // what S has rounded away, or a small dt would stall it
    T* inputs;          // the last chunk's: (channels, sequences, chunk)
    T* outputs;         // what S gives to the next chunk, likewise
    T* recent;          // this chunk's inputs: (sequences, vectors, chunk, lanes)
    T* ahead;           // what S and the last chunk give to this one, likewise
  };

  const Tables<T>& tables_of(int64_t channel) const {
    return *by_group_[this->sizes().group_of(channel)];
  }

  // Where a channel's samples start in `recent` and `ahead`. They lie a vector apart.
  int64_t by_time(int64_t sequence, int64_t channel) const {
    const int64_t lane = channel & (lanes_ - 1);
    return (sequence * vectors_ * lanes_ + channel - lane) * chunk_ + lane;
  }

  const T* taps_of(int64_t layer, int64_t channel) const {
    const int64_t lane = channel & (lanes_ - 1);
    return layers_[layer].taps + ((channel - lane) * 2 * chunk_ + lane);
  }

  // The jobs that are done once so many samples of a chunk have come.
  int64_t jobs_by(int64_t filled) const { return ceil_div(filled * std::ssize(jobs_), chunk_); }

  // Every other chunk takes them backwards: the tables read last are the ones still in the cache.
  const Job& job(const StreamRows<T>& rows, int64_t index) const {
    return jobs_[(rows.clock & chunk_) == 0 ? index : std::ssize(jobs_) - 1 - index];
  }

  void clear(const StreamRows<T>& rows, int64_t layer, int64_t row) const override {
    const States states(*this, rows);
    const int64_t sequence = layer * rows.rows + row;
    for (int64_t at = sequence; at < channels_ * states.sequences; at += states.sequences) {
      for (T* const array : {states.high, states.low})
        std::fill_n(array + at * width_, width_, T(0));
      for (T* const array : {states.inputs, states.outputs})
        std::fill_n(array + at * chunk_, chunk_, T(0));
    }
    for (T* const array : {states.recent, states.ahead})
      std::fill(array + by_time(sequence, 0), array + by_time(sequence + 1, 0), T(0));
  }

  // What came before a chunk gives the steady output, less what the taps will add within it.
  void hold(const StreamRows<T>& rows, int64_t layer, int64_t row,
            const Steady& steady) const override {
    const States states(*this, rows);
    const int64_t sequence = layer * rows.rows + row;
    const int64_t at = steady.channel * states.sequences + sequence;
    const int64_t own = by_time(sequence, steady.channel);
    for (int64_t n = 0; n < size_; ++n)
      states.high[at * width_ + n] = static_cast<T>(steady.input * steady.response[n]);
    double earlier = steady.output;
    for (int64_t j = 0; j < 2 * chunk_; ++j) {
      earlier -= steady.input * taps_of(layer, steady.channel)[j * lanes_];
      if (j < chunk_) {
        states.ahead[own + j * lanes_] = static_cast<T>(earlier);
        states.recent[own + j * lanes_] = states.inputs[at * chunk_ + j] =
            static_cast<T>(steady.input);
      } else {
        states.outputs[at * chunk_ + j - chunk_] = static_cast<T>(earlier);
      }
    }
  }

  // Moves a job's states on by one chunk: S' = U W + S P.
  void carry(const States& states, const Job& job, T* changes) const {
    const Tables<T>& own = *job.tables;
    const Power<T>& power = own.powers.back();
    const int64_t first = job.channel * states.sequences;
    const int64_t rows = job.count * states.sequences;
    simd_.multiply({.rows = rows,
                    .depth = chunk_,
                    .columns = width_,
                    .left = {states.inputs + first * chunk_, chunk_},
                    .right = {own.inputs.data(), width_},
                    .out = {changes, width_}});
    simd_.multiply({.rows = rows,
                    .depth = own.triangular ? width_ : size_,
                    .columns = width_,
                    .left = {states.high + first * width_, width_},
                    .right = {power.transposed.data(), width_},
                    .out = {changes, width_},
                    .accumulate = true,
                    .shape = own.triangular ? Shape::upper : Shape::dense});
    simd_.stream.accumulate(rows, width_, power.diagonal.data(), changes,
                            states.high + first * width_, states.low + first * width_);
  }

  void look_ahead(const States& states, const Job& job, int64_t rows) const {
    int64_t first = job.channel * states.sequences;
    for (int64_t channel = job.channel; channel < job.channel + job.count; ++channel) {
      for (const StreamTables<T>& layer : layers_) {
        simd_.multiply({.rows = rows,
                        .depth = size_,
                        .columns = chunk_,
                        .left = {states.high + first * width_, width_},
                        .right = {layer.readouts + channel * size_ * chunk_, chunk_},
                        .out = {states.outputs + first * chunk_, chunk_}});
        first += rows;
      }
    }
  }

  void start_chunk(const States& states, int64_t rows) const {
    const int64_t stride = states.sequences * chunk_;
    for (int64_t sequence = 0; sequence < states.sequences; ++sequence) {
      for (int64_t h = 0; h < channels_; h += lanes_) {
        const int64_t channels = std::min(lanes_, channels_ - h);
        const int64_t at = h * stride + sequence * chunk_;
        T* const recent = states.recent + by_time(sequence, h);
        T* const ahead = states.ahead + by_time(sequence, h);
        simd_.gather(channels, chunk_, {recent, 1, lanes_}, {states.inputs + at, stride});
        simd_.gather(chunk_, channels, {states.outputs + at, 1, stride}, {ahead, lanes_});
        simd_.stream.spill(chunk_, taps_of(sequence / rows, h), recent, ahead);
      }
    }
  }

  const Primitives<T>& simd_ = primitives<T>();
  int64_t channels_;
  int64_t size_;
  int64_t width_;
  int64_t chunk_;
  int64_t job_channels_;
  TableSet<T> by_group_;
  std::vector<StreamTables<T>> layers_;
  std::vector<Job> jobs_;
};

}  // namespace lagssm::cpu
