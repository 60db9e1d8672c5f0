// A task is one row and one vector of channels. It takes the row a tile of samples at a time: it
// mixes the inputs, runs the recurrence, and adds each readout's outputs to its tallies.
#include "lagssm/cpu/pooled/pooled.h"

#include <cmath>
#include <limits>

#include "lagssm/cpu/recurrent/coefficients.h"
#include "lagssm/cpu/support/parallel.h"

namespace lagssm::cpu {
namespace {

template <typename T>
class PooledWorker {
 public:
  PooledWorker(const Problem& problem, const LaneCoefficients<T>& system, const Pooled<T>& args)
      : problem_(problem), system_(system), args_(args) {}

  void run(int64_t first_channel, int64_t row) {
    if (first_channel != first_) gather_weights(first_channel);
    state_.clear();
    tallies_.clear();
    Recurrence<T> recurrence = system_.recurrence({first_, channels_, row, 1}, state_.data());
    recurrence.inputs = {inputs_.data(), kPad};
    recurrence.history = {history_.data(), size_ * lanes_};
    const int64_t length = problem_.length_of(row);
    for (int64_t time = 0; time < length; time += kTileSamples) {
      recurrence.samples = std::min(kTileSamples, length - time);
      mix_inputs(row, time, recurrence.samples);
      primitives<T>().recurrence.run(recurrence);
      pool_tile(row, time, recurrence.samples);
    }
    write_statistics(row);
  }

 private:
  static constexpr int64_t kTileSamples = 32;
  static constexpr T kNaN = std::numeric_limits<T>::quiet_NaN();

  void gather_weights(int64_t first_channel) {
    first_ = first_channel;
    channels_ = std::min(lanes_, problem_.channels - first_);
    for (int64_t lane = 0; lane < channels_; ++lane) {
      for (int64_t feature = 0; feature < args_.features; ++feature)
        mix_[feature * kPad + lane] = args_.mix[feature * problem_.channels + first_ + lane];
      for (int64_t k = 0; k < args_.readouts; ++k) {
        const int64_t index = k * problem_.channels + first_ + lane;
        levels_[k * lanes_ + lane] = args_.levels[index];
        for (int64_t n = 0; n < size_; ++n)
          C_[((k / kTeam * size_ + n) * kTeam + k % kTeam) * lanes_ + lane] =
              args_.C[index * size_ + n];
      }
    }
  }

  int64_t start_of(int64_t row, int64_t lane) const {
    return args_.starts ? args_.starts[row * problem_.channels + first_ + lane] : 0;
  }

  void mix_inputs(int64_t row, int64_t time, int64_t samples) {
    const T* const u = args_.u + (row * problem_.length + time) * args_.features;
    primitives<T>().multiply({.rows = samples,
                              .depth = args_.features,
                              .columns = kPad,
                              .left = {u, args_.features},
                              .right = {mix_.data(), kPad},
                              .out = {inputs_.data(), kPad}});
  }

  void pool_tile(int64_t row, int64_t time, int64_t samples) {
    // The history has the state before each sample, and an output needs the one after it.
    const int64_t stride = size_ * lanes_;
    T* const states = history_ + stride;
    for (int64_t i = 0; i < stride; ++i)
      history_[samples * stride + i] = state_[i] + state_[stride + i];
    int64_t unwanted = samples;  // by every lane
    for (int64_t lane = 0; lane < channels_; ++lane) {
      const int64_t early = std::clamp<int64_t>(start_of(row, lane) - time, 0, samples);
      for (int64_t t = 0; t < early; ++t) states[t * stride + lane] = kNaN;
      unwanted = std::min(unwanted, early);
    }
    if (unwanted == samples) return;
    primitives<T>().pool.add_samples({size_, args_.readouts, samples - unwanted,
                                      states + unwanted * stride, C_.data(), levels_.data(),
                                      args_.least_win, tallies_.data(), scratch_.data()});
  }

  void write_statistics(int64_t row) {
    T per_sample[kPad] = {};
    for (int64_t lane = 0; lane < channels_; ++lane) {
      const int64_t pooled = problem_.length_of(row) - start_of(row, lane);
      if (pooled > 0) per_sample[lane] = 1 / static_cast<T>(pooled);
      // Comparisons would hide NaN or infinity in the input, but the state keeps it to the end.
      for (int64_t n = 0; n < size_; ++n) {
        if (!std::isfinite(state_[n * lanes_ + lane])) per_sample[lane] = kNaN;
      }
    }
    T* const out = args_.statistics + row * kStatistics * args_.readouts * problem_.channels;
    primitives<T>().pool.summarize({args_.readouts,
                                    channels_,
                                    tallies_.data(),
                                    per_sample,
                                    {out + first_, problem_.channels}});
  }

  const Problem& problem_;
  const LaneCoefficients<T>& system_;
  const Pooled<T>& args_;
  int64_t lanes_ = primitives<T>().by_lane.lanes;
  int64_t size_ = problem_.size;
  int64_t first_ = -1;  // the channel in lane 0
  int64_t channels_ = 0;
  Buffer<T> mix_ = Buffer<T>::zeros(args_.features * kPad);
  Buffer<T> C_ = Buffer<T>::zeros(args_.readouts * size_ * lanes_);
  Buffer<T> levels_ = Buffer<T>::zeros(args_.readouts * lanes_);
  Buffer<T> tallies_{args_.readouts * kTallies * lanes_};
  Buffer<T> state_{2 * size_ * lanes_};
  Buffer<T> inputs_{kTileSamples * kPad};
  Buffer<T> history_{(kTileSamples + 1) * size_ * lanes_};
  Buffer<T> scratch_{kTileSamples * (kTeam + 1) * lanes_};
};

}  // namespace

template <typename T>
void pooled_forward(const Problem& problem, const StepMatrices& matrices, const Pooled<T>& args) {
  const LaneCoefficients<T> system(problem, matrices, nullptr, nullptr, /*is_adjoint=*/false);
  const int64_t lanes = primitives<T>().by_lane.lanes;
  const double work = static_cast<double>(problem.batch * problem.length) *
                      static_cast<double>(problem.channels * args.readouts * problem.size);
  // Channels change slowest, so a worker seldom gathers weights, and gets rows of every length.
  run_workers(problem.threads, workers_for(problem.threads, work),
              ceil_div(problem.channels, lanes) * problem.batch, [&](const Share& share) {
                PooledWorker<T> worker(problem, system, args);
                for (int64_t task = share.begin; task < share.end; ++task)
                  worker.run(task / problem.batch * lanes, task % problem.batch);
              });
}

template decltype(pooled_forward<float>) pooled_forward;
template decltype(pooled_forward<double>) pooled_forward;

}  // namespace lagssm::cpu
