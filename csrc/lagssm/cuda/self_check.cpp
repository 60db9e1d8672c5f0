#include "lagssm/cuda/self_check.h"

#include <ATen/TensorOperators.h>
#include <ATen/ops/arange.h>
#include <ATen/ops/eye.h>
#include <ATen/ops/full_like.h>
#include <ATen/ops/tensor.h>

#include <atomic>
#include <mutex>

#include "lagssm/cuda/device.h"
#include "lagssm/cuda/sequence.h"
#include "lagssm/ops/keys.h"
#include "lagssm/ops/portable/portable.h"
#include "lagssm/ops/support/plain.h"
#include "lagssm/ops/support/views.h"
#include "lagssm/ops/time/timescales.h"

namespace lagssm::cuda {
namespace {

struct Probe {
  const char* name;
  int64_t size;
  at::ScalarType dtype = at::kFloat;
  ops::Request request = ops::Request::ssm;
  ops::Dynamics dynamics = ops::Dynamics::matrices;
  int64_t length = kChunk + 3;
  bool is_usual = false;  ///< with no state, and no gradient for A and B
  bool has_resets = false;
};

// Between them, they launch every kernel.
constexpr std::array kProbes{
    Probe{.name = "training", .size = 12, .request = ops::Request::outputs, .is_usual = true},
    Probe{.name = "every gradient", .size = 12},
    Probe{.name = "float64", .size = 12, .dtype = at::kDouble, .length = 9},
    Probe{.name = "every state", .size = 12, .request = ops::Request::states, .length = 9},
    Probe{.name = "one step", .size = 12, .length = 1},
    Probe{.name = "few states", .size = 3, .has_resets = true},
    Probe{.name = "few states in float64", .size = 3, .dtype = at::kDouble, .length = 9},
    Probe{.name = "few states in bfloat16", .size = 3, .dtype = at::kBFloat16, .length = 9},
    Probe{
        .name = "learned carriers", .size = 4, .dynamics = ops::Dynamics::timescales, .length = 9},
    Probe{.name = "steps that vary", .size = 9, .dynamics = ops::Dynamics::decays, .length = 4},
    Probe{.name = "adaptive steps",
          .size = 3,
          .dynamics = ops::Dynamics::decays,
          .length = 70,
          .has_resets = true}};

// Values from -1 to 1 that follow no pattern. They leave torch's random numbers as they are.
at::Tensor scrambled(at::IntArrayRef shape, at::ScalarType type = at::kDouble) {
  const int64_t count = c10::multiply_integers(shape);
  return at::arange(count, 2 * count, at::kDouble).square().sin().view(shape).to(type);
}

ops::Call call_for(const Probe& probe) {
  constexpr int64_t kBatch = 2, kChannels = 3, kGroups = 2;
  ops::Call call{{scrambled({kBatch, probe.length, kChannels}, probe.dtype)}};
  call.request = probe.request;
  call.dynamics = probe.dynamics;
  if (probe.dynamics == ops::Dynamics::decays) {
    call.decays = scrambled({kBatch, probe.length, kGroups}).abs();
    call.size = probe.size;
    if (call.is_adaptive()) {
      call.decays = scrambled(call.u.sizes(), probe.dtype).abs();
      call.log_dt = at::tensor({-4.0F, -1.0F});
    }
  } else if (probe.dynamics == ops::Dynamics::timescales) {
    call.A = ops::legs_generator(probe.size, at::kDouble);
    call.B = scrambled({probe.size});
    call.log_dt = at::tensor({-3.0F, -1.0F});
    call.carrier = at::tensor({0.1, 0.4});
    call.carrier_shift = at::tensor({0.5F, 2.0F});
  } else {
    call.A = 0.97 * at::eye(probe.size, at::kDouble) +
             0.005 * scrambled({kGroups, probe.size, probe.size});
    call.B = scrambled({kGroups, probe.size});
  }
  const int64_t size = call.state_size().expect_int();
  if (call.wants_outputs()) {
    call.C = scrambled({kChannels, size}, probe.dtype);
    call.D = scrambled({kChannels}, probe.dtype);
  }
  if (probe.has_resets) call.resets = scrambled({kBatch, probe.length}) > 0.999;
  if (probe.is_usual) return call;
  call.state = scrambled({kBatch, kChannels, size}, call.state_type());
  call.lengths = at::tensor({probe.length, probe.length / 2});
  return call;
}

ops::Results known_answer(const ops::Call& call) {
  const bool is_learned = call.dynamics == ops::Dynamics::timescales;
  return ops::reference(is_learned ? ops::with_matrices(call) : call);
}

std::string fault_in(const Probe& probe, at::Device device) {
  const double bound = probe.dtype == at::kDouble ? 1e-9 : probe.dtype == at::kFloat ? 1e-4 : 2e-2;
  std::string fault;
  const auto compare = [&](const std::string& what, const at::Tensor& got,
                           const at::Tensor& known) {
    if (!known.defined() || !fault.empty()) return;
    const at::Tensor exact = known.to(at::kDouble);
    const auto error = ((got.cpu() - exact).abs().max() / exact.abs().max()).item<double>();
    if (!(error < bound))
      fault = text("the error of ", what, " is ", error, ", expected under ", bound);
  };
  const auto placed = [&](const at::Tensor& own) { return own.defined() ? own.to(device) : own; };

  const ops::Call call = call_for(probe);
  ops::Call on_device = call;
  for (const auto member : ops::kTensors) on_device.*member = placed(call.*member);
  const ops::Results known = known_answer(call);
  const ops::Results got = forward(nullptr, on_device);
  ops::Results seeds;
  for (const auto member : ops::kResults) {
    const at::Tensor& own = known.*member;
    compare(member == &ops::Results::y ? "y" : "the state", got.*member, own);
    if (own.defined()) seeds.*member = scrambled(own.sizes(), own.scalar_type());
  }

  const bool has_fixed_matrices = probe.is_usual || probe.dynamics == ops::Dynamics::timescales;
  ops::Wanted wanted;
  ops::Floats gradients;
  for (size_t i = 0; i < ops::kFloats.size(); ++i) {
    const auto member = ops::kFloats[i];
    const bool is_matrix = member == &ops::Floats::A || member == &ops::Floats::B;
    wanted[i] = (call.*member).defined() && !(is_matrix && has_fixed_matrices);
    if (wanted[i]) gradients.*member = at::full_like(on_device.*member, NAN);
  }
  backward(nullptr, on_device, got.states,
           {placed(seeds.y), placed(seeds.state), placed(seeds.states)}, gradients);
  const ops::Floats exact = ops::gradients_by_autograd(known_answer, call, seeds, wanted);
  for (size_t i = 0; i < ops::kFloats.size(); ++i)
    compare(text("the gradient of ", ops::kTensorNames[i]), gradients.*ops::kFloats[i],
            exact.*ops::kFloats[i]);
  return fault;
}

enum class Verdict : uint8_t { unknown, passed, failed };

bool kernels_work(Stream stream, at::Device device) {
  static const bool is_skipped = ops::is_switched_on("LAGSSM_CUDA_SKIP_CHECK");
  static std::array<std::atomic<Verdict>, 1 << 8 * sizeof(c10::DeviceIndex)> verdicts;
  static std::mutex mutex;
  std::atomic<Verdict>& verdict = verdicts[static_cast<uint8_t>(device.index())];
  if (is_skipped) return true;
  if (verdict != Verdict::unknown) return verdict == Verdict::passed;
  if (capture_of(stream) != 0) {
    TORCH_WARN_ONCE(
        "lagssm: the CUDA kernels cannot be checked while a graph is captured, so this graph gets "
        "the slower portable form. Call the model once before you capture it");
    return false;
  }
  std::unique_lock lock(mutex);
  if (verdict != Verdict::unknown) return verdict == Verdict::passed;
  const std::string fault = first_fault(device);
  verdict = fault.empty() ? Verdict::passed : Verdict::failed;
  lock.unlock();
  if (fault.empty()) return true;
  TORCH_WARN("lagssm: the CUDA kernels failed their check on ", describe(device), " (", fault,
             "). Calls there take the slower portable form. Please report this message, with the "
             "output of: python -m lagssm_torch --check --device ",
             device);
  return false;
}

}  // namespace

std::string first_fault(at::Device device) {
  std::string fault;
  run_aside(device, [&] {
    for (const Probe& probe : kProbes) {
      try {
        fault = fault_in(probe, device);
      } catch (const c10::OutOfMemoryError&) {
        throw;  // which says nothing of the kernels
      } catch (const std::exception& error) {
        const std::string_view message = error.what();
        fault = message.substr(0, message.find('\n'));
      }
      if (fault.empty()) continue;
      fault = text(probe.name, ": ", fault);
      return;
    }
  });
  return fault;
}

ops::Results checked_forward(Stream stream, const ops::Call& call) {
  return kernels_work(stream, call.u.device()) ? forward(stream, call) : ops::without_kernels(call);
}

// Autograd recorded the call, or a compiler traced it, with no regard to the check.
void checked_backward(Stream stream, const ops::Call& call, const at::Tensor& states,
                      const ops::Results& grads, const ops::Floats& results) {
  if (kernels_work(stream, call.u.device())) return backward(stream, call, states, grads, results);
  const ops::OutsideAnyMode outside;
  ops::Wanted wanted;
  for (size_t i = 0; i < ops::kFloats.size(); ++i) wanted[i] = (results.*ops::kFloats[i]).defined();
  const ops::Floats gradients =
      ops::gradients_by_autograd(ops::without_kernels, call, grads, wanted);
  for (const auto member : ops::kFloats) ops::copy_or_zero(results.*member, gradients.*member);
}

TORCH_LIBRARY_IMPL(lagssm, CompositeImplicitAutograd, library) {
  library.impl("_check_cuda_kernels", &first_fault);
}

}  // namespace lagssm::cuda
