#include "lagssm/cpu/support/parallel.h"

#include <algorithm>

#include "lagssm/cpu/support/flush_subnormals.h"

namespace lagssm::cpu {

int64_t workers_for(const Threads& threads, double multiply_adds) {
  constexpr double kWorthAThread = 4e5;  // several times the cost of waking one
  return static_cast<int64_t>(
      std::clamp(multiply_adds / kWorthAThread, 1.0, static_cast<double>(threads.count)));
}

void run_workers(const Threads& threads, int64_t workers, int64_t tasks,
                 const std::function<void(const Share&)>& work) {
  workers = std::min(workers, tasks);
  const auto run = [&](int64_t worker) {
    const FlushSubnormals flush;
    work({worker, worker * tasks / workers, (worker + 1) * tasks / workers});
  };
  if (workers > 1 && threads.count > 1) return threads.run(workers, run);
  for (int64_t worker = 0; worker < workers; ++worker) run(worker);
}

}  // namespace lagssm::cpu
