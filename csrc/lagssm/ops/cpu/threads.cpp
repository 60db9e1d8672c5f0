#include <ATen/EmptyTensor.h>
#include <ATen/Parallel.h>
#include <ATen/TensorIterator.h>

#include <map>
#include <numeric>

#include "lagssm/ops/support/views.h"

namespace lagssm::ops {
namespace {

// at::parallel_for is inline OpenMP, so it would need our compiler's runtime to be the one that
// torch ships. A TensorIterator over the workers' numbers runs the same loop inside torch.
void run_on_torch_threads(int64_t workers, const std::function<void(int64_t)>& work) {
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

Threads torch_threads() {
  return {at::in_parallel_region() ? 1 : at::get_num_threads(), run_on_torch_threads};
}

}  // namespace lagssm::ops
