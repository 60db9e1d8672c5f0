#include "lagssm/cpu/parallel.h"

#include <ATen/Parallel.h>

#include <algorithm>

#include "lagssm/cpu/flush_subnormals.h"

#if AT_PARALLEL_OPENMP && !defined(_OPENMP) && !defined(__clang_analyzer__)
#error "Compile with OpenMP: without it at::parallel_for is silently serial."
#endif

namespace lagssm::cpu {

int64_t workers_for(double multiply_adds) {
  constexpr double kWorthAThread = 4e5;  // several times the cost of waking one
  if (multiply_adds < 2 * kWorthAThread || at::in_parallel_region()) return 1;
  return static_cast<int64_t>(
      std::min<double>(at::get_num_threads(), multiply_adds / kWorthAThread));
}

void run_workers(int64_t workers, int64_t tasks, const std::function<void(const Share&)>& work) {
  workers = std::min(workers, tasks);
  at::parallel_for(0, workers, 1, [&](int64_t begin, int64_t end) {
    const FlushSubnormals flush;
    for (int64_t worker = begin; worker < end; ++worker) {
      work({worker, worker * tasks / workers, (worker + 1) * tasks / workers});
    }
  });
}

}  // namespace lagssm::cpu
