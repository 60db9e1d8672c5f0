// What the layers share: a readout, and buffers that stay exact and true to the memory.
#pragma once

#include <torch/nn/cloneable.h>
#include <torch/nn/modules/common.h>
#include <torch/nn/modules/container/any_value.h>
#include <torch/nn/pimpl.h>

#include "lagssm/memory/types.h"
#include "lagssm/nn/buffers/module.h"
#include "lagssm/nn/recurrent_layer.h"

namespace lagssm::detail {

template <typename Derived>
class MemoryModule : public torch::nn::Cloneable<Derived>,
                     public CheckedBuffers,
                     public RecurrentLayer {
 public:
  void to(at::Device device, bool non_blocking = false) override {
    convert(*this, device, std::nullopt, non_blocking);
  }
  void to(at::ScalarType dtype, bool non_blocking = false) override {
    convert(*this, std::nullopt, dtype, non_blocking);
  }
  void to(at::Device device, at::ScalarType dtype, bool non_blocking = false) override {
    convert(*this, device, dtype, non_blocking);
  }

  std::shared_ptr<torch::nn::Module> clone(
      const std::optional<at::Device>& device = std::nullopt) const override {
    check_buffers(/*reads_values=*/true);
    return torch::nn::Cloneable<Derived>::clone(device);
  }

  void save(torch::serialize::OutputArchive& archive) const override {
    check_buffers(/*reads_values=*/true);
    torch::nn::Module::save(archive);
  }

  void load(torch::serialize::InputArchive& archive) override { load_from(*this, archive); }

  at::Tensor signature;  ///< the memory's description, as bytes

 protected:
  FORWARD_HAS_DEFAULT_ARGS({1, torch::nn::AnyValue(OptionalTensor())},
                           {2, torch::nn::AnyValue(OptionalTensor())},
                           {3, torch::nn::AnyValue(OptionalTensor())},
                           {4, torch::nn::AnyValue(OptionalTensor())})

  void register_readout(int64_t channels, int64_t size) {
    TORCH_CHECK(channels >= 1, text("lagssm: channels must be at least 1, got ", channels));
    C = this->register_parameter("C", at::randn({channels, size}));
    D = this->register_parameter("D", at::randn({channels}));
  }

 private:
  MemoryModule() = default;
  friend Derived;
};

}  // namespace lagssm::detail
