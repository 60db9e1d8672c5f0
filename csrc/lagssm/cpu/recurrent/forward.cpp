// The recurrence as written, with a sequence in each lane. It needs no tables, and a state, lengths
// and resets cost it nothing. A sample costs about N^2 / 2 multiply-adds, so it suits few states.
#include "lagssm/cpu/algorithms.h"
#include "lagssm/cpu/recurrent/blocks.h"
#include "lagssm/cpu/recurrent/few_samples.h"
#include "lagssm/cpu/recurrent/jumps.h"

namespace lagssm::cpu {
namespace {

template <typename T>
class RecurrentForwardWorker {
 public:
  RecurrentForwardWorker(const Problem& problem, const JumpingSystem<T>& system,
                         const Forward<T>& args)
      : size_(problem.size),
        system_(system),
        args_(args),
        u_(problem, args.u, Vectors::parts),
        y_(problem, args.y, Vectors::parts),
        blocks_(problem, args.resets),
        state_(2 * size_ * lanes_),
        samples_(std::min(kBlockSamples, problem.length) * lanes_) {}

  void run(const Sequences& sequences) {
    blocks_.start(sequences);
    load_lane_states(blocks_, size_, args_.initial, state_.data());
    Recurrence<T> job = system_.recurrence(sequences, state_.data());
    for (int64_t block = 0; block < blocks_.count(); ++block) {
      const int64_t time = blocks_.begin(block);
      job.samples = blocks_.end(block) - time;
      job.inputs = u_.read(sequences, time, job.samples, samples_.data());
      job.outputs = y_.writable(sequences, time, job.samples, samples_.data());
      job.resets = {blocks_.resets(time, job.samples), 1};
      system_.run(primitives<T>().recurrence.run, sequences, job);
      if (job.outputs.data == samples_.data())
        y_.store(sequences, time, job.samples, samples_.data());
      if (args_.final == nullptr) continue;
      blocks_.for_each_ending(blocks_.end(block), [&](int64_t lane, int64_t offset) {
        for (int64_t n = 0; n < size_; ++n) args_.final[offset + n] = state_[n * lanes_ + lane];
      });
    }
  }

 private:
  int64_t lanes_ = primitives<T>().by_lane.lanes;
  int64_t size_;
  const JumpingSystem<T>& system_;
  const Forward<T>& args_;
  LaneView<const T> u_;
  LaneView<T> y_;
  TimeBlocks blocks_;
  Buffer<T> state_;
  Buffer<T> samples_;  // inputs, and then outputs, that cannot be used in place
};

}  // namespace

template <typename T>
void recurrent_forward(const Problem& problem, const StepMatrices& matrices,
                       const Forward<T>& args) {
  if (problem.size > kFewStates) return few_samples_forward(problem, matrices, args);
  const JumpingSystem<T> system(problem, matrices, args.C, args.D, /*is_adjoint=*/false);
  const VectorTasks tasks(problem, primitives<T>().by_lane.lanes);
  run_workers(problem.threads, tasks.workers(problem, 1), tasks.count(), [&](const Share& share) {
    RecurrentForwardWorker<T> worker(problem, system, args);
    for (int64_t task = share.begin; task < share.end; ++task) worker.run(tasks[task]);
  });
}

template decltype(recurrent_forward<float>) recurrent_forward;
template decltype(recurrent_forward<double>) recurrent_forward;

}  // namespace lagssm::cpu
