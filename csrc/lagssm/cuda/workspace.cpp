#include "lagssm/cuda/workspace.h"

#include <ATen/Dispatch.h>
#include <ATen/Functions.h>
#include <ATen/OpMathType.h>
#include <ATen/TensorOperators.h>

#include "lagssm/ops/views.h"

namespace lagssm::cuda {
namespace {

using ops::data_of;

// Segments of this many chunks are scanned at once, and then the segments themselves likewise.
constexpr int kSegmentLevels = 5;
constexpr int64_t kSegment = 1 << kSegmentLevels;

struct SplitMatrices {
  SplitMatrices(const at::Tensor& precise, at::ScalarType type)
      : diagonal((precise.diagonal(0, 1, 2) > 0.5).to(type).contiguous()),
        matrix((precise - diagonal.diag_embed()).to(type).contiguous()) {}

  template <typename T>
  Transition<T> view() const {
    return {data_of<const T>(matrix), data_of<const T>(diagonal), matrix.size(0), matrix.size(1)};
  }

  at::Tensor diagonal;
  at::Tensor matrix;
};

}  // namespace

// One chunk more than the signal fills, so that every row ends inside a chunk.
Workspace::Workspace(Stream stream, const ops::Operands& x)
    : stream(stream),
      slots{ops::problem_of(x), ceil_div(x.u.size(2), x.A.size(0)), x.u.size(1) / kChunk + 1},
      options(x.u.options().dtype(x.state_type())),
      layout_(x.u.size(2), x.A.size(0), x.u.device()) {}

at::Tensor Workspace::to_slots(const at::Tensor& per_channel, at::ScalarType type) const {
  return layout_.to_slots(per_channel.to(type, false, /*copy=*/true, at::MemoryFormat::Contiguous));
}

at::Tensor Workspace::to_channels(const at::Tensor& per_slot) const {
  return layout_.to_channels(per_slot);
}

at::Tensor Workspace::times(const at::Tensor& rows, const at::Tensor& matrices) const {
  std::vector<int64_t> shape = rows.sizes().vec();
  shape.back() = matrices.size(2);
  return at::bmm(by_group(rows), matrices.to(rows.scalar_type())).view(shape);
}

at::Tensor Workspace::outer(const at::Tensor& left, const at::Tensor& right) const {
  return at::bmm(by_group(left).mT(), by_group(right)).to(at::kDouble);
}

at::Tensor Workspace::pack(const at::Tensor& signal) const {
  at::Tensor packed =
      at::empty({slots.count(), slots.problem.batch, slots.chunks, kChunk}, options);
  AT_DISPATCH_FLOATING_TYPES_AND2(at::kHalf, at::kBFloat16, signal.scalar_type(), "pack", [&] {
    cuda::pack(stream, slots, ops::signal_of<const scalar_t>(signal),
               data_of<at::opmath_type<scalar_t>>(packed));
  });
  return packed;
}

void Workspace::unpack(const at::Tensor& packed, const at::Tensor& signal) const {
  AT_DISPATCH_FLOATING_TYPES_AND2(at::kHalf, at::kBFloat16, signal.scalar_type(), "unpack", [&] {
    cuda::unpack(stream, slots, data_of<const at::opmath_type<scalar_t>>(packed),
                 ops::signal_of<scalar_t>(signal));
  });
}

void Workspace::add_causal_product(const at::Tensor& kernels, const at::Tensor& in,
                                   const at::Tensor& out, bool reversed) const {
  const at::Tensor taps = ops::as_contiguous(kernels, in.scalar_type());
  AT_DISPATCH_FLOATING_TYPES(in.scalar_type(), "causal_product", [&] {
    causal_product(stream, slots, data_of<const scalar_t>(taps), data_of<const scalar_t>(in),
                   data_of<scalar_t>(out), reversed);
  });
}

at::Tensor Workspace::scan(const at::Tensor& values, const at::Tensor& matrices,
                           const at::Tensor& start, bool reversed, Keep keep) const {
  const SplitMatrices split(matrices, values.scalar_type());
  const int64_t count = values.size(2);
  const auto run_segments = [&](const at::Tensor& starts, bool writes) {
    at::Tensor ends = at::empty(
        {values.size(0), values.size(1), ceil_div(count, kSegment), values.size(3)}, options);
    AT_DISPATCH_FLOATING_TYPES(values.scalar_type(), "carry", [&] {
      using Kept = Carry<scalar_t>::Keep;
      const Kept kept = keep == Keep::before ? Kept::before : Kept::after;
      carry<scalar_t>(
          stream, {split.view<scalar_t>(), slots.per_group * slots.problem.batch, count, kSegment,
                   reversed, writes ? kept : Kept::nothing, data_of<scalar_t>(values),
                   data_of<const scalar_t>(starts), data_of<scalar_t>(ends)});
    });
    return ends;
  };
  if (count <= kSegment) return run_segments(start, true).select(2, -1);

  const at::Tensor starts = run_segments({}, false);
  at::Tensor power = matrices;
  for (int level = 0; level < kSegmentLevels; ++level) power = at::bmm(power, power);
  scan(starts, power, start, false, Keep::before);
  return run_segments(starts, true).select(2, -1);
}

void Workspace::all_states(const ops::Operands& x, const at::Tensor& inputs,
                           const at::Tensor& starts, const at::Tensor& states) const {
  const SplitMatrices split(x.A.to(at::kDouble).mT(), x.state_type());
  const at::Tensor B = ops::as_contiguous(x.B, x.state_type());
  AT_DISPATCH_FLOATING_TYPES(x.state_type(), "all_states", [&] {
    cuda::all_states<scalar_t>(
        stream,
        {slots, split.view<scalar_t>(), data_of<const scalar_t>(B), data_of<const scalar_t>(inputs),
         data_of<const scalar_t>(starts), data_of<scalar_t>(states)});
  });
}

}  // namespace lagssm::cuda
