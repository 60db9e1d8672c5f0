// Which samples are within their rows, and which channels share a timescale, as tensors.
#pragma once

#include <ATen/Functions.h>
#include <ATen/TensorOperators.h>

#include "lagssm/problem.h"

namespace lagssm::ops {

/// (batch, length): whether each sample is within its row.
at::Tensor within_lengths(const at::Tensor& u, const at::Tensor& lengths);

/// (channels): the timescale of each, as Problem::group_of gives it.
at::Tensor group_of_channels(int64_t channels, int64_t groups, at::Device device);

/// Gives every timescale as many channels as the fullest, so that one batched product serves all.
/// The spare slots hold zeros.
class SlotLayout {
 public:
  SlotLayout(int64_t channels, int64_t groups, at::Device device)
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

  int64_t per_group() const { return per_group_; }

  /// Between (channels, ...) and (slots, ...).
  at::Tensor to_slots(const at::Tensor& per_channel) const {
    if (!channel_of_slot_.defined()) return per_channel;
    return at::cat({per_channel, at::zeros_like(per_channel.narrow(0, 0, 1))})
        .index_select(0, channel_of_slot_);
  }

  at::Tensor to_channels(const at::Tensor& per_slot) const {
    return slot_of_channel_.defined() ? per_slot.index_select(0, slot_of_channel_) : per_slot;
  }

 private:
  int64_t per_group_;
  at::Tensor channel_of_slot_;  // one past the last channel for a spare slot
  at::Tensor slot_of_channel_;
};

}  // namespace lagssm::ops
