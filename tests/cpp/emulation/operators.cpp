// In a copy of the library for Python's tests, this sends CPU tensors to the CUDA kernels.
#include <ATen/core/dispatch/Dispatcher.h>
#include <c10/core/CPUAllocator.h>
#include <c10/util/Type.h>

#include "emulation.h"
#include "lagssm/cuda/self_check.h"
#include "lagssm/ops/cpu/learned.h"
#include "lagssm/ops/keys.h"
#include "lagssm/ops/time/timescales.h"
#include "traffic.h"

namespace lagssm::emulation {
namespace {

ops::Results forward(const ops::Call& call) {
  return cuda::checked_forward(nullptr,
                               ops::has_cuda_kernels(call) ? call : ops::with_matrices(call));
}

void backward(const ops::Call& call, const at::Tensor& states, const ops::Results& grads,
              const ops::Floats& results) {
  if (ops::has_cuda_kernels(call))
    return cuda::checked_backward(nullptr, call, states, grads, results);
  const ops::LearnedTimescales learned(call);
  const ops::Call fixed = ops::with_matrices(call, learned.discretize());
  ops::Floats own = results;
  own.log_dt.reset();
  own.A = fixed.A.new_empty(fixed.A.sizes());
  own.B = fixed.B.new_empty(fixed.B.sizes());
  cuda::checked_backward(nullptr, fixed, states, grads, own);
  if (!results.log_dt.defined()) return;
  const at::Tensor sums = fixed.A.new_zeros(call.log_dt.sizes());
  cpu::add_log_dt_gradient(
      learned.view(), {ops::data_of<const double>(fixed.A), ops::data_of<const double>(fixed.B)},
      ops::data_of<const double>(own.A), ops::data_of<const double>(own.B),
      ops::data_of<double>(sums));
  results.log_dt.copy_(sums);
}

// Calls that CUDA has no kernels for go on to the CPU's. Learned timescales of many states are the
// exception: as on a GPU, they reach the kernels as matrices.
template <auto emulated>
void emulated_or_on(const c10::OperatorHandle& op, c10::DispatchKeySet keys,
                    torch::jit::Stack* stack) {
  torch::jit::Stack arguments =
      torch::jit::last(*stack, op.schema().arguments().size()).slice(0, ops::kCallArguments).vec();
  const ops::Call call = ops::pop_call(arguments);
  const bool is_emulated =
      ops::has_cuda_kernels(call) ||
      (call.u.is_cpu() && !call.is_in_pieces() && !call.carrier.defined() &&
       (call.dynamics == ops::Dynamics::timescales || call.dynamics == ops::Dynamics::choices));
  if (is_emulated) return emulated(op, stack);
  op.redispatchBoxed(keys.remove(c10::DispatchKey::BackendSelect), stack);
}

// CUDA aligns tensors more than the CPU does, which saves transactions.
struct AlignedAllocator final : at::Allocator {
  at::DataPtr allocate(size_t bytes) override {
    void* const data = std::aligned_alloc(512, round_up(static_cast<int64_t>(bytes), 512));
    return {data, data, &std::free, at::kCPU};
  }
  at::DeleterFnPtr raw_deleter() const override { return &std::free; }
  void copy_data(void* to, const void* from, size_t bytes) const override {
    default_copy_data(to, from, bytes);
  }
};

void act_as_gpu(int64_t multiprocessors) {
  settings.multiprocessors = static_cast<int>(multiprocessors);
  c10::SetCPUAllocator(new AlignedAllocator, /*priority=*/1);
}

// Each launch's name, and its counts in the order of Traffic.
std::tuple<std::vector<std::string>, std::vector<std::vector<int64_t>>> counted() {
  std::tuple<std::vector<std::string>, std::vector<std::vector<int64_t>>> columns;
  for (const Traffic& launch : stop_counting()) {
    std::get<0>(columns).push_back(c10::demangle(launch.arguments->name()));
    std::get<1>(columns).push_back(
        {launch.bytes, launch.block_bytes, launch.requests, launch.transactions});
  }
  return columns;
}

}  // namespace

// The last key before a device's own.
TORCH_LIBRARY_IMPL(lagssm, BackendSelect, library) {
  using torch::CppFunction;
  ops::device_of_cuda_kernels = at::kCPU;
  library.impl("_run",
               CppFunction::makeFromBoxedFunction<&emulated_or_on<&ops::boxed_forward<forward>>>());
  library.impl(
      "_run_backward",
      CppFunction::makeFromBoxedFunction<&emulated_or_on<&ops::boxed_backward<backward>>>());
}

TORCH_LIBRARY(lagssm_emulation, library) {
  library.def("start_counting", &start_counting);
  library.def("stop_counting", &counted);
  library.def("act_as_gpu", &act_as_gpu);
  library.def("idle", [](const std::string& kernel) { settings.idle_kernel = kernel; });
  library.def("capture", [](bool is_on) { settings.graph = is_on ? 1 : 0; });
}

}  // namespace lagssm::emulation
