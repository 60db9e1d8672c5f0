// What a layer's buffers should be, after other code has cast, averaged, assigned or never filled
// them. docs/python.md has these rules as a table. Nothing here changes or remembers anything.
#pragma once

#include <functional>
#include <map>

#include "lagssm/nn/buffers/buffers.h"
#include "lagssm/nn/buffers/signature.h"
#include "lagssm/ops/call.h"
#include "lagssm/ops/time/learned.h"

namespace lagssm::detail {

class LAGSSM_API BufferRules {
 public:
  BufferRules(const Memory& memory, Hold hold, LayerForm form);

  /// For a layer with a signature alone.
  explicit BufferRules(const std::string& memory);

  struct Slot {
    const char* name;
    at::Tensor Buffers::* member;
  };

  /// The buffers that the layer has, in the order of kBuffers.
  const std::vector<Slot>& slots() const { return slots_; }
  std::map<std::string, at::Tensor> by_name(const Buffers& buffers) const;
  const Signature& signature() const { return signature_; }

  /// New buffers on the CPU, for this timing.
  Buffers built(const std::vector<double>& timing) const;

  const ops::MemoryKey& key() const { return key_; }

  /// Whether the CPU's kernels take the layer's tensors as they are. If not, it needs
  /// ops::learned_matrices.
  bool runs_directly() const {
    return !form_.learns() || (!form_.has_carrier && key_.description.empty());
  }

  /// Gives a call without `steps` the layer's tensors as its dynamics. The two parameters are
  /// defined if they are learned.
  void set_dynamics(ops::Call& call, const Buffers& buffers, const at::Tensor& log_dt,
                    const at::Tensor& carrier_shift = {}) const;

  /// Sound buffers in place of a layer's constant ones, or an exception if there are none. If they
  /// may be wrong all the same, `warning` says why.
  Buffers mended(const Buffers& given, const History& history, std::string& warning) const;

  /// The same for a checkpoint's, of which any may be absent. `prefix` is the layer's name in it.
  Buffers loadable(const Buffers& saved, const History& history, const std::string& prefix) const;

  /// Whether A and B are the memory's own, for the timing beside them.
  bool are_unedited(const Buffers& buffers) const;

  /// Whether the layer has A and B, and all are still buffers.
  bool is_complete(const Buffers& buffers) const;

 protected:
  Hold hold() const { return hold_; }
  LayerForm form() const { return form_; }
  LAGSSM_LOCAL Buffers with_own_signature(Buffers given) const;

 private:
  struct Findings;

  LAGSSM_LOCAL Findings examine(const Buffers& given, const History& history, bool doubts) const;
  LAGSSM_LOCAL std::optional<Buffers> fitting(const Buffers& given,
                                              const std::vector<double>& timing,
                                              bool rounded) const;
  LAGSSM_LOCAL Buffers split(const std::vector<double>& timing) const;
  LAGSSM_LOCAL std::string timing_fault(const Buffers& given,
                                        const std::vector<double>& timing) const;
  LAGSSM_LOCAL Buffers replaced(const Buffers& given, const Buffers& fresh) const;
  LAGSSM_LOCAL std::string rounding_fault(const Buffers& given, bool dt_is_lost) const;

  Signature signature_;
  Hold hold_ = Hold::zoh;
  LayerForm form_;
  ops::MemoryKey key_;
  std::vector<Slot> slots_{{"signature", &Buffers::signature}};
  std::function<TensorPair(const Buffers& timing)> build_;
};

}  // namespace lagssm::detail
