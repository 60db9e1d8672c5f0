#include "lagssm/ops/cpu/gate.h"

#include <ATen/Functions.h>
#include <ATen/TensorOperators.h>
#include <torch/csrc/autograd/custom_function.h>

#include "lagssm/cpu/simd/primitives.h"
#include "lagssm/cpu/support/parallel.h"
#include "lagssm/ops/keys.h"
#include "lagssm/ops/portable/shapes.h"
#include "lagssm/ops/support/plain.h"
#include "lagssm/ops/support/views.h"

namespace lagssm::ops {
namespace {

// The result has the shape of `like`, which is `mixed` or `other`.
at::Tensor by_rows(cpu::InstructionSet::Gate kernel, const at::Tensor& mixed,
                   const at::Tensor& other, const at::Tensor& like) {
  at::Tensor result = at::empty(like.sizes(), like.options());
  const int64_t channels = other.size(-1);
  const auto* const all_mixed = data_of<const float>(mixed);
  const auto* const all_other = data_of<const float>(other);
  auto* const out = data_of<float>(result);
  const Threads threads = torch_threads();
  cpu::run_workers(threads, cpu::workers_for(threads, static_cast<double>(32 * other.numel())),
                   other.numel() / channels, [&](const cpu::Share& rows) {
                     kernel(rows.end - rows.begin, channels, all_mixed + 2 * rows.begin * channels,
                            all_other + rows.begin * channels, out + rows.begin * like.size(-1));
                   });
  return result;
}

struct Gate : torch::autograd::Function<Gate> {
  static at::Tensor forward(torch::autograd::AutogradContext* context, const at::Tensor& x,
                            const at::Tensor& mixed) {
    context->save_for_backward({mixed});
    return by_rows(cpu::instruction_set().gate, mixed, x, x);
  }

  static torch::autograd::variable_list backward(torch::autograd::AutogradContext* context,
                                                 const torch::autograd::variable_list& grads) {
    const at::Tensor& grad = grads[0];
    if (!context->needs_input_grad(1)) return {grad, {}};
    const at::Tensor mixed = context->get_saved_variables()[0];
    if (at::GradMode::is_enabled() || !is_untraced_float(grad) || !is_untraced_float(mixed))
      return {grad, at::glu_backward(grad, mixed, -1)};
    return {grad, by_rows(cpu::instruction_set().gate_backward, mixed.contiguous(),
                          grad.contiguous(), mixed)};
  }
};

bool suits_the_kernel(const at::Tensor& x, const at::Tensor& mixed) {
  return is_untraced_float(x) && is_untraced_float(mixed) && x.is_contiguous() &&
         mixed.is_contiguous() && x.numel() > 0 && x.dim() > 0 && x.dim() == mixed.dim() &&
         mixed.size(-1) == 2 * x.size(-1) &&
         x.sizes().slice(0, x.dim() - 1) == mixed.sizes().slice(0, x.dim() - 1);
}

}  // namespace

at::Tensor add_gated(const at::Tensor& x, const at::Tensor& mixed) {
  if (suits_the_kernel(x, mixed)) {
    const bool learns = at::GradMode::is_enabled() && (x.requires_grad() || mixed.requires_grad());
    return learns ? Gate::apply(x, mixed) : by_rows(cpu::instruction_set().gate, mixed, x, x);
  }
  if (!mixed.is_cpu() || is_symbolic(mixed) || mixed.sym_size(-1) % 64 == 0)
    return x + at::glu(mixed);
  // glu would take the sigmoid of each row's last channels one at a time.
  const std::vector<at::Tensor> halves = mixed.chunk(2, -1);
  return at::addcmul(x, halves[0], halves.back().contiguous().sigmoid());
}

TORCH_LIBRARY_FRAGMENT(lagssm, library) { register_composite(library, "_add_gated", &add_gated); }

}  // namespace lagssm::ops
