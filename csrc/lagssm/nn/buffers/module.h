// Joins a LibTorch module's buffers to their checker.
#pragma once

#include <torch/nn/module.h>

#include "lagssm/nn/checkpoint.h"

namespace lagssm::detail {

class BufferChecker;
struct Buffers;

class LAGSSM_API CheckedBuffers {
 public:
  virtual ~CheckedBuffers() = default;

  /// Corrects the buffers after whatever was done to them since the last check, or throws.
  void check_buffers(bool reads_values = false) const;

  /// Corrects this layer's buffers among the saved tensors, or throws. The layer does not change.
  LAGSSM_LOCAL void make_loadable(NamedTensors& saved, const std::string& prefix) const;

 protected:
  /// Registers new buffers for the checker's timing, and returns them.
  LAGSSM_LOCAL Buffers register_buffers(torch::nn::Module& module,
                                        std::shared_ptr<BufferChecker> checker);

  /// The public members, which a user may have pointed at other tensors than those registered.
  virtual Buffers members() const = 0;

  LAGSSM_LOCAL void set_buffers(const Buffers& values) const;
  LAGSSM_LOCAL void require_unedited(const std::string& action) const;
  void load_from(torch::nn::Module& module, torch::serialize::InputArchive& archive) const;

  /// Moves every tensor, but rounds no buffer, and keeps learned timing in float32 at least.
  void convert(torch::nn::Module& module, std::optional<at::Device> device,
               std::optional<at::ScalarType> dtype, bool non_blocking) const;

  std::shared_ptr<BufferChecker> checker_;

 private:
  std::shared_ptr<const Buffers> registered_;
};

}  // namespace lagssm::detail
