// Checks a layer's buffers before each call, in Python and C++ alike. docs/limits.md has the rules.
// checker.cpp notices that a buffer has changed, without reading it. rules.cpp then reads them all.
// It does not lock: Python calls it under the GIL, and a LibTorch module under the Lock.
#pragma once

#include <variant>

#include "lagssm/nn/dynamics.h"

namespace lagssm::detail {

class LAGSSM_API BufferChecker {
 public:
  /// A time-varying layer has a signature alone, and gives a description in place of the memory.
  BufferChecker(std::variant<std::string, Memory> memory, LayerForm form,
                std::vector<double> timing);
  ~BufferChecker();

  /// New buffers on the CPU, for these values of dt and carrier.
  Buffers built(const std::vector<double>& values) const;

  /// The buffers to run on: those given, or some in their place. Throws if there are none. With
  /// `reads_values`, it also finds edits that left no trace in a version counter.
  Buffers checked(const Buffers& given, bool reads_values = false);

  /// Records that the layer now holds these buffers, which are known to be right.
  void accept(const Buffers& buffers);

  /// What to load in place of a file's buffers, or throws. `prefix` starts their names there.
  Buffers loadable(Buffers saved, const std::string& prefix) const;

  /// Throws if A or B is not the memory's own, since `action` would ignore that.
  void require_unedited(const Buffers& own, const std::string& action);

  using Member = at::Tensor Buffers::*;
  std::vector<std::pair<const char*, Member>> slots{{"signature", &Buffers::signature}};
  LayerForm form;
  std::string signature;
  std::vector<double> timing;  ///< what A and B were last built or loaded for
  bool was_filled = false;     ///< whether the buffers have ever passed a check
  bool are_broadcast = false;  ///< whether all are overwritten between calls, as DDP does

 private:
  // The buffers at the last check, and its result.
  struct Record {
    Buffers seen{}, replacements{};  // aliases also keep other tensors from taking the addresses
    Buffers copies{};  // of dt and carrier on the CPU, and of an A known to be unedited
    std::array<int64_t, 5> versions{};
    bool may_be_loaded_into = false;  // as some loaders do with the tensors of a state dict
  };
  struct Findings;

  void record(const Buffers& seen, const Buffers& replacements = {});
  bool is_complete(const Buffers& own) const;
  Findings examine(const Buffers& given, bool is_trusted) const;
  Buffers corrected(const Buffers& given, const std::string* file_prefix, bool must_follow) const;

  std::variant<std::string, Memory> memory_;
  Record last_;
};

/// Whether their values can be read and replaced: nothing traces them, or learns A or B.
LAGSSM_API bool are_constant(const Buffers& buffers);
at::Tensor timing_of(const Buffers& own);

}  // namespace lagssm::detail
