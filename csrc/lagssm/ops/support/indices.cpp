#include "lagssm/ops/support/indices.h"

#include <ATen/Functions.h>
#include <ATen/TensorOperators.h>

#include "lagssm/ops/checks.h"
#include "lagssm/problem.h"

namespace lagssm::ops {

at::Tensor within_lengths(const at::Tensor& u, const at::Tensor& lengths) {
  if (!lengths.defined())
    return at::ones_symint({u.sym_size(0), u.sym_size(1)}, u.options().dtype(at::kBool));
  check_lengths(lengths, u);
  return at::arange(at::Scalar(u.sym_size(1)), lengths.options()) < lengths.unsqueeze(1);
}

at::Tensor group_of_channels(int64_t channels, int64_t groups, at::Device device) {
  return at::floor_divide(at::arange(channels, at::dtype(at::kLong).device(device)) * groups,
                          std::max<int64_t>(channels, 1));
}

SlotLayout::SlotLayout(int64_t channels, int64_t groups, at::Device device)
    : per_group_(ceil_div(channels, groups)) {
  if (per_group_ * groups == channels) return;
  const auto range = [&](int64_t end) {
    return at::arange(end, at::dtype(at::kLong).device(device));
  };
  const auto first_channel = [&](const at::Tensor& group) {
    return at::floor_divide(group * channels + (groups - 1), groups);
  };
  const at::Tensor each_group = range(groups).unsqueeze(1);
  const at::Tensor members = first_channel(each_group) + range(per_group_);
  channel_of_slot_ =
      members.masked_fill(members >= first_channel(each_group + 1), channels).flatten();
  const at::Tensor group = group_of_channels(channels, groups, device);
  slot_of_channel_ = group * per_group_ + range(channels) - first_channel(group);
}

at::Tensor SlotLayout::to_slots(const at::Tensor& per_channel) const {
  if (!channel_of_slot_.defined()) return per_channel;
  return at::cat({per_channel, at::zeros_like(per_channel.narrow(0, 0, 1))})
      .index_select(0, channel_of_slot_);
}

at::Tensor SlotLayout::to_channels(const at::Tensor& per_slot) const {
  return slot_of_channel_.defined() ? per_slot.index_select(0, slot_of_channel_) : per_slot;
}

}  // namespace lagssm::ops
