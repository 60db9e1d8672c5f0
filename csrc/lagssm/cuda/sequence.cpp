#include "lagssm/cuda/sequence.h"

#include <ATen/Context.h>
#include <ATen/Dispatch.h>

#include "lagssm/cuda/legs_sequence.h"
#include "lagssm/cuda/row_ends.h"
#include "lagssm/ops/checks.h"
#include "lagssm/ops/reference.h"
#include "lagssm/ops/views.h"

namespace lagssm::cuda {
namespace {

using Keep = Workspace::Keep;
using ops::Floats;
using ops::Operands;
using ops::Results;

// Neither autocast nor TF32 may round our products.
struct FullPrecision {
  c10::impl::ExcludeDispatchKeyGuard no_autocast{c10::autocast_dispatch_keyset};
  at::NoTF32Guard no_tf32;
};

// Bad lengths fail an assertion on the device, later. Until then they must not index anything.
Operands with_safe_lengths(Operands x) {
  if (x.lengths.defined()) x.lengths = x.lengths.to(at::kLong).clamp(0, x.u.size(1)).contiguous();
  return x;
}

void single_step(Stream stream, const Operands& x, const Results& results) {
  const at::ScalarType type = x.state_type();
  const auto as_state = [&](const at::Tensor& tensor) { return ops::as_contiguous(tensor, type); };
  const Floats in{as_state(x.u),
                  ops::as_contiguous(x.A, at::kDouble),
                  ops::as_contiguous(x.B, at::kDouble),
                  as_state(x.C),
                  as_state(x.D),
                  as_state(x.state)};
  const at::Tensor y = results.y.defined() ? at::empty_like(in.u) : at::Tensor();
  AT_DISPATCH_FLOATING_TYPES(type, "step", [&] {
    using ops::data_of;
    using Input = const scalar_t;
    step<scalar_t>(
        stream, {ops::problem_of(x), data_of<const double>(in.A), data_of<const double>(in.B),
                 data_of<Input>(in.u), data_of<Input>(in.C), data_of<Input>(in.D),
                 data_of<Input>(in.state), data_of<scalar_t>(y), data_of<scalar_t>(results.state)});
  });
  if (y.defined()) results.y.copy_(y);
}

// The state before each chunk: S' = U W + S P.
at::Tensor chunk_starts(const Workspace& work, const ChunkTables& tables, const Operands& x,
                        const at::Tensor& inputs) {
  at::Tensor starts = work.times(inputs, tables.inputs);
  const at::Tensor initial =
      x.state.defined() ? work.to_slots(x.state.transpose(0, 1), x.state_type()) : x.state;
  work.scan(starts, tables.powers.back().mT(), initial, false, Keep::before);
  return starts;
}

void chunked_forward(Stream stream, const Operands& x, const Results& results) {
  const Workspace work(stream, x);
  const ChunkTables tables(work, x);
  const at::Tensor inputs = work.pack(x.u);
  const at::Tensor starts = chunk_starts(work, tables, x, inputs);
  if (results.states.defined()) {
    work.all_states(x, inputs, starts, results.states);
    return;
  }
  if (results.state.defined()) {
    const at::Tensor last = RowEnds(work, tables, x.lengths).final_states(starts, inputs);
    results.state.copy_(work.to_channels(last).transpose(0, 1));
  }
  if (!results.y.defined()) return;
  const at::Tensor outputs = at::bmm(work.by_slot(starts), tables.readout.to(x.state_type()).mT());
  work.add_causal_product(tables.kernels, inputs, outputs, false);
  work.unpack(outputs, results.y);
}

void learn_readout(const Workspace& work, const at::Tensor& inputs, const at::Tensor& starts,
                   const at::Tensor& grad_y, ChunkTableGradients& learned) {
  if (learned.readout.defined())
    learned.readout += at::bmm(work.by_slot(grad_y).mT(), work.by_slot(starts));
  if (!learned.kernels.defined()) return;
  // A stride one too long turns the diagonals of T's gradient into columns.
  const at::Tensor products =
      at::constant_pad_nd(at::bmm(work.by_slot(inputs).mT(), work.by_slot(grad_y)), {0, kChunk})
          .contiguous();
  learned.kernels +=
      products
          .as_strided({products.size(0), kChunk, kChunk}, {products.stride(0), 2 * kChunk + 1, 1})
          .sum(1);
}

void chunked_backward(Stream stream, const Operands& x, const Results& grads,
                      const Floats& results) {
  const Workspace work(stream, x);
  const ChunkTables tables(work, x);
  const RowEnds ends(work, tables, x.lengths);
  ChunkTableGradients learned(tables, results);
  const bool needs_starts = learned.readout.defined() || results.A.defined();
  const at::Tensor inputs =
      learned.inputs.defined() || learned.kernels.defined() ? work.pack(x.u) : at::Tensor();
  const at::Tensor starts = needs_starts ? chunk_starts(work, tables, x, inputs) : at::Tensor();
  const at::Tensor grad_y =
      grads.y.defined() ? work.pack(ops::as_type(grads.y, x.u.scalar_type())) : grads.y;
  if (grad_y.defined()) learn_readout(work, inputs, starts, grad_y, learned);

  if (results.u.defined() || results.state.defined() || learned.inputs.defined()) {
    const Slots& slots = work.slots;
    const std::vector<int64_t> shape{slots.count(), slots.problem.batch, slots.chunks,
                                     slots.problem.size};
    // What each chunk's start gains within the chunk; after the scan, the gradient of its end.
    const at::Tensor gradients =
        grad_y.defined()
            ? at::bmm(work.by_slot(grad_y), tables.readout.to(x.state_type())).view(shape)
            : at::zeros(shape, work.options);
    const at::Tensor grad_final = grads.state.defined()
                                      ? work.to_slots(grads.state.transpose(0, 1), at::kDouble)
                                      : grads.state;
    if (grad_final.defined()) ends.add_to_starts(grad_final, starts, inputs, gradients, learned);
    const at::Tensor grad_initial =
        work.scan(gradients, tables.powers.back(), {}, true, Keep::before);
    if (results.state.defined())
      results.state.copy_(work.to_channels(grad_initial).transpose(0, 1));
    if (learned.inputs.defined()) learned.inputs += work.outer(inputs, gradients);
    learned.add_power(work, kChunkLevels, gradients, starts);
    if (results.u.defined()) {
      const at::Tensor grad_u = work.times(gradients, tables.inputs.mT());
      if (grad_y.defined()) work.add_causal_product(tables.kernels, grad_y, grad_u, true);
      if (grad_final.defined()) ends.add_to_inputs(grad_final, grad_u);
      work.unpack(grad_u, results.u);
    }
  }
  learned.finish(work, tables, results);
}

// The same scan with chunks of one sample gives the total gradient of every state.
void states_backward(Stream stream, const Operands& x, const at::Tensor& states,
                     const at::Tensor& grad_states, const Floats& results) {
  const Workspace work(stream, x);
  const at::Tensor within = ops::within_lengths(x.u, x.lengths).unsqueeze(2).unsqueeze(3);
  const auto to_slots = [&](const at::Tensor& values) {
    return work.to_slots(at::where(within, values, 0).permute({2, 0, 1, 3}), x.state_type());
  };
  const at::Tensor A = x.A.to(at::kDouble);
  const at::Tensor gradients = to_slots(grad_states);
  const at::Tensor first = work.scan(gradients, A, {}, true, Keep::after);
  if (results.state.defined())
    results.state.copy_(work.to_channels(work.times(first.to(at::kDouble), A)).transpose(0, 1));
  if (results.u.defined()) {
    results.u.copy_(
        work.to_channels(work.times(gradients, x.B.unsqueeze(2))).squeeze(3).permute({1, 2, 0}));
  }
  if (results.B.defined())
    results.B.copy_(work.outer(to_slots(x.u.unsqueeze(3)), gradients).squeeze(1));
  if (!results.A.defined()) return;
  const at::Tensor before = states.roll(1, 1);
  ops::copy_or_zero(before.select(1, 0), x.state);
  results.A.copy_(work.outer(gradients, to_slots(before)));
}

}  // namespace

Results forward(Stream stream, const Operands& operands, ops::Request request) {
  ops::check_operands(operands);
  const FullPrecision precision;
  const Results results = ops::empty_results(operands, request);
  const Operands x = with_safe_lengths(operands);
  if (x.u.numel() == 0) {
    ops::copy_or_zero(results.state, x.state);
  } else if (x.decays.defined()) {
    varying_forward(stream, x, results);
  } else if (x.u.size(1) == 1 && ops::has_last_state(request)) {
    single_step(stream, x, results);
  } else {
    chunked_forward(stream, x, results);
  }
  return results;
}

void backward(Stream stream, const Operands& operands, const at::Tensor& states,
              const Results& grads, const Floats& results) {
  const FullPrecision precision;
  const Operands x = with_safe_lengths(operands);
  if (x.u.numel() == 0) {
    for (const auto member : ops::kFloats) ops::copy_or_zero(results.*member, {});
    ops::copy_or_zero(results.state, grads.state);
  } else if (x.decays.defined()) {
    varying_backward(stream, x, grads, results);
  } else if (grads.states.defined()) {
    states_backward(stream, x, states, grads.states, results);
  } else {
    chunked_backward(stream, x, grads, results);
  }
}

}  // namespace lagssm::cuda
