#include "lagssm/cpu/support/parallel.h"

#include <ATen/EmptyTensor.h>
#include <ATen/Parallel.h>
#include <ATen/TensorIterator.h>

#include <algorithm>
#include <map>
#include <numeric>

#include "lagssm/cpu/support/flush_subnormals.h"

namespace lagssm::cpu {
namespace {

// at::parallel_for is inline OpenMP, so it would need our compiler's runtime to be the one that
// torch ships. An iterator over the workers' numbers runs the same loop inside torch.
void on_torchs_threads(int64_t workers, const std::function<void(int64_t)>& work) {
  thread_local std::map<int64_t, at::TensorIterator> iterators;  // making one takes microseconds
  if (!iterators.contains(workers)) {
    const at::TensorBase numbers = at::detail::empty_cpu({workers}, at::kLong);
    std::iota(numbers.mutable_data_ptr<int64_t>(), numbers.mutable_data_ptr<int64_t>() + workers,
              0);
    iterators.emplace(workers, at::TensorIteratorConfig().add_owned_const_input(numbers).build());
  }
  const auto loop = [&](char** data, const int64_t* /*strides*/, int64_t count, int64_t /*rows*/) {
    const int64_t first = *reinterpret_cast<const int64_t*>(data[0]);
    for (int64_t worker = first; worker < first + count; ++worker) work(worker);
  };
  iterators.at(workers).for_each(loop, /*grain_size=*/1);
}

}  // namespace

int64_t workers_for(double multiply_adds) {
  constexpr double kWorthAThread = 4e5;  // several times the cost of waking one
  if (multiply_adds < 2 * kWorthAThread || at::in_parallel_region()) return 1;
  return static_cast<int64_t>(
      std::min<double>(at::get_num_threads(), multiply_adds / kWorthAThread));
}

void run_workers(int64_t workers, int64_t tasks, const std::function<void(const Share&)>& work) {
  workers = std::min(workers, tasks);
  const auto run = [&](int64_t worker) {
    const FlushSubnormals flush;
    work({worker, worker * tasks / workers, (worker + 1) * tasks / workers});
  };
  if (workers == 1) run(0);
  if (workers > 1) on_torchs_threads(workers, run);
}

}  // namespace lagssm::cpu
