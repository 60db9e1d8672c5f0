// What the layers share: a readout, buffers that keep their precision, and a signature.
#pragma once

#include <torch/nn/cloneable.h>
#include <torch/nn/pimpl.h>

#include "lagssm/ops/operands.h"

namespace lagssm::detail {

at::Tensor signature_of(const std::string& memory);

/// Throws, naming both memories, unless the signatures are equal.
void check_signature(const std::string& name, const at::Tensor& saved, const at::Tensor& own);

void check_saved(const torch::nn::Module& module, torch::serialize::InputArchive& archive);

/// Moves every tensor, but rounds no buffer, and keeps log_dt in float32 at least.
void convert(torch::nn::Module& module, std::optional<at::Device> device, at::ScalarType dtype,
             bool non_blocking);

void check_channels(const at::Tensor& u, int64_t channels);

/// One sample, (batch, channels), as a sequence of length 1.
at::Tensor as_sequence(const at::Tensor& u, int64_t channels);

template <typename Derived>
class MemoryModule : public torch::nn::Cloneable<Derived> {
 public:
  using torch::nn::Module::to;
  void to(at::ScalarType dtype, bool non_blocking = false) override {
    convert(*this, std::nullopt, dtype, non_blocking);
  }
  void to(at::Device device, at::ScalarType dtype, bool non_blocking = false) override {
    convert(*this, device, dtype, non_blocking);
  }

  void load(torch::serialize::InputArchive& archive) override {
    check_saved(*this, archive);
    torch::nn::Module::load(archive);
  }

  at::Tensor C;          ///< (channels, N)
  at::Tensor D;          ///< (channels)
  at::Tensor signature;  ///< the memory's description, as bytes

 protected:
  void register_readout(int64_t channels, int64_t size, const std::string& memory) {
    TORCH_CHECK(channels >= 1, "lagssm: channels must be at least 1, got ", channels);
    C = this->register_parameter("C", at::randn({channels, size}));
    D = this->register_parameter("D", at::randn({channels}));
    signature = this->register_buffer("signature", signature_of(memory));
  }

  ops::Operands operands(const at::Tensor& u, const OptionalTensor& state,
                         const OptionalTensor& lengths, ops::Request request) const {
    check_channels(u, C.size(0));
    const bool reads = request == ops::Request::outputs;
    return {{.u = u,
             .C = reads ? C : at::Tensor(),
             .D = reads ? D : at::Tensor(),
             .state = ops::or_undefined(state)},
            ops::or_undefined(lengths)};
  }

 private:
  MemoryModule() = default;
  friend Derived;
};

}  // namespace lagssm::detail
