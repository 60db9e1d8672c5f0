// Which samples are within their rows, and which channels share a timescale, as tensors.
#pragma once

#include <ATen/core/Tensor.h>

namespace lagssm::ops {

/// (batch, length): whether each sample is within its row.
at::Tensor within_lengths(const at::Tensor& u, const at::Tensor& lengths);

/// (channels): the timescale of each, as Problem::group_of gives it.
at::Tensor group_of_channels(int64_t channels, int64_t groups, at::Device device);

/// Gives every timescale as many channels as the fullest, so that one batched product serves all.
/// The spare slots hold zeros.
class SlotLayout {
 public:
  SlotLayout(int64_t channels, int64_t groups, at::Device device);

  int64_t per_group() const { return per_group_; }

  /// Between (channels, ...) and (slots, ...).
  at::Tensor to_slots(const at::Tensor& per_channel) const;
  at::Tensor to_channels(const at::Tensor& per_slot) const;

 private:
  int64_t per_group_;
  at::Tensor channel_of_slot_;  // one past the last channel for a spare slot
  at::Tensor slot_of_channel_;
};

}  // namespace lagssm::ops
