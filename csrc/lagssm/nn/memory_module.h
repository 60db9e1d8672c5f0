// What the layers share: a readout, and buffers that stay exact and true to the memory.
#pragma once

#include <torch/nn/cloneable.h>
#include <torch/nn/modules/common.h>
#include <torch/nn/modules/container/any_value.h>
#include <torch/nn/pimpl.h>

#include "lagssm/memory/types.h"
#include "lagssm/nn/checkpoint.h"
#include "lagssm/nn/recurrent_layer.h"

namespace lagssm::detail {

class BufferKeeper;
struct Buffers;

/// Joins a LibTorch module's buffers to their keeper.
class LAGSSM_API KeptBuffers {
 public:
  virtual ~KeptBuffers() = default;

  /// Mends the buffers after whatever was done to them since the last call, or throws.
  LAGSSM_LOCAL void settle() const;

  /// The same, and also after an edit of the signature, which calls do not read.
  void settle_for_saving() const;

  /// Throws if A or B was edited, since `action` would ignore that.
  LAGSSM_LOCAL void require_unedited(const std::string& action) const;

  /// Mends this layer's buffers among the saved tensors, or throws. The layer does not change.
  LAGSSM_LOCAL void make_loadable(NamedTensors& saved, const std::string& prefix) const;

  /// Takes the buffers that `make_loadable` has passed.
  LAGSSM_LOCAL void take_buffers(const NamedTensors& saved, const std::string& prefix) const;

 protected:
  /// Registers new buffers for this timing, and returns them.
  LAGSSM_LOCAL Buffers register_buffers(torch::nn::Module& module,
                                        std::shared_ptr<BufferKeeper> keeper,
                                        const std::vector<double>& timing);

  /// The public members, which a user may have pointed at other tensors than those registered.
  virtual Buffers members() const = 0;

  const BufferKeeper& keeper() const { return *keeper_; }
  LAGSSM_LOCAL void refill_buffers(const std::vector<double>& timing) const;
  void load_from(torch::nn::Module& module, torch::serialize::InputArchive& archive) const;

  /// Moves every tensor, but rounds no buffer, and keeps log_dt and carrier_shift in float32 at
  /// least.
  void convert(torch::nn::Module& module, std::optional<at::Device> device,
               std::optional<at::ScalarType> dtype, bool non_blocking) const;

 private:
  LAGSSM_LOCAL void set_buffers(const Buffers& values) const;

  std::shared_ptr<BufferKeeper> keeper_;
  std::shared_ptr<const Buffers> registered_;
};

template <typename Derived>
class MemoryModule : public torch::nn::Cloneable<Derived>,
                     public KeptBuffers,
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
    settle_for_saving();
    return torch::nn::Cloneable<Derived>::clone(device);
  }

  void save(torch::serialize::OutputArchive& archive) const override {
    settle_for_saving();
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
