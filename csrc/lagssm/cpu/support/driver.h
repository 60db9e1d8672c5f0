// What every algorithm does around its own work: share tasks between threads, and add up gradients.
#pragma once

#include "lagssm/cpu/support/buffer.h"
#include "lagssm/cpu/support/parallel.h"
#include "lagssm/problem.h"

namespace lagssm::cpu {

struct Schedule {
  int64_t workers;
  int64_t tasks;

  /// Tasks that are equal modulo this hold different channels, and so can add to the same sums.
  /// With 0, each worker has its own.
  int64_t parts = 0;
};

/// The gradients of C, (channels, size), of D, and of each channel's log dt. Any may be null.
template <typename Sum>
struct ReadoutSums {
  Sum* C = nullptr;
  Sum* D = nullptr;
  Sum* log_dt = nullptr;
};

/// `start(worker)` makes what one thread needs, with a method `run(task, ReadoutSums)` and perhaps
/// `finish()`. Tasks add to partial sums, which go to `totals` in a fixed order, so that results
/// repeat exactly.
template <typename Sum, typename Start>
void drive(const Problem& problem, const Schedule& schedule, const ReadoutSums<Sum>& totals,
           const Start& start) {
  const int64_t parts = schedule.parts > 0 ? schedule.parts : schedule.workers;
  const PartialSums<Sum> of_C(totals.C, problem.channels * problem.size, parts);
  const PartialSums<Sum> of_D(totals.D, problem.channels, parts);
  const PartialSums<Sum> of_log_dt(totals.log_dt, problem.channels, parts);
  run_workers(problem.threads, schedule.workers, schedule.tasks, [&](const Share& share) {
    auto worker = start(share.worker);
    for (int64_t task = share.begin; task < share.end; ++task) {
      const int64_t part = schedule.parts > 0 ? task % parts : share.worker;
      worker.run(task, ReadoutSums<Sum>{of_C.of(part), of_D.of(part), of_log_dt.of(part)});
    }
    if constexpr (requires { worker.finish(); }) worker.finish();
  });
  of_C.sum();
  of_D.sum();
  of_log_dt.sum();
}

}  // namespace lagssm::cpu
