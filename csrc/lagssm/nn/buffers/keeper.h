// Other code casts, averages, assigns or never fills a layer's buffers. The keeper knows the
// layer's memory, so it notices, and rebuilds them or refuses. The Python and LibTorch layers share
// it.
#pragma once

#include <functional>
#include <mutex>

#include "lagssm/nn/buffers/signature.h"
#include "lagssm/ops/call.h"

namespace lagssm {
class Memory;
}  // namespace lagssm

namespace lagssm::detail {

/// With learn_dt, A and B are the generator and the impulse, and there is no dt. A time-varying
/// layer has the signature alone.
struct Buffers {
  at::Tensor signature{};
  at::Tensor A{};
  at::Tensor B{};
  at::Tensor dt{};
};

inline constexpr std::array kBuffers{&Buffers::signature, &Buffers::A, &Buffers::B, &Buffers::dt};

class LAGSSM_API BufferKeeper {
 public:
  /// What the keeper has learnt, for copies and pickles.
  struct Knowledge {
    std::vector<double> dt;   ///< what A and B were last made for; empty with learn_dt
    bool was_filled = false;  ///< whether the buffers have ever been seen to be sound
  };

  BufferKeeper(const Memory& memory, Hold hold, Knowledge knowledge);

  /// For a layer with a signature alone.
  explicit BufferKeeper(const std::string& memory);

  /// Frees the kernels' tables of A too.
  ~BufferKeeper();

  /// The buffers' names, in the order of kBuffers.
  const std::vector<const char*>& names() const { return names_; }
  Knowledge knowledge() const;
  int64_t signature_length() const { return signature_.length(); }

  /// Gives a call without `steps` its dynamics. `log_dt` is defined with learn_dt alone.
  void set_dynamics(ops::Call& call, const Buffers& buffers, const at::Tensor& log_dt) const;

  /// New buffers on the CPU, for the timescales `dt`.
  Buffers built(const std::vector<double>& dt) const;

  /// Whether these are the buffers last accepted. It is all that a usual call pays for.
  bool is_settled(const Buffers& buffers) const;

  /// Whether the signature is unedited. Calls do not depend on it, but checkpoints do.
  bool is_signed(const Buffers& buffers) const;

  /// Records buffers that are known to be sound.
  void accept(const Buffers& buffers);

  /// The buffers to run on: those given, or mended ones. Throws if there are none. A doubt is
  /// left in `warning`, and nothing is recorded unless the result is then passed to `accept`.
  Buffers mended(const Buffers& given, std::string& warning) const;

  /// The same for buffers from a checkpoint, of which any may be absent. `prefix` is the layer's.
  Buffers loadable(const Buffers& saved, const std::string& prefix) const;

  /// False if A or B was edited, or if their values cannot be read.
  bool is_unedited(const Buffers& buffers) const;

  /// Throws if A or B was edited, since `action` would work from the memory and ignore that.
  void require_unedited(const Buffers& buffers, const std::string& action) const;

 private:
  struct Record;
  struct Findings;

  LAGSSM_LOCAL std::shared_ptr<const Record> record() const;
  LAGSSM_LOCAL bool is_complete(const Buffers& buffers) const;
  LAGSSM_LOCAL Findings examine(const Buffers& given) const;
  LAGSSM_LOCAL bool fits(const Buffers& given, const std::vector<double>& dt, bool rounded) const;
  LAGSSM_LOCAL TensorPair matrices_for(const std::vector<double>& dt) const;
  LAGSSM_LOCAL Buffers rebuilt(const Buffers& given, const std::vector<double>& dt) const;
  LAGSSM_LOCAL Buffers with_own_signature(Buffers given) const;
  LAGSSM_LOCAL std::string rounding_fault(const Buffers& given, const Findings& found) const;

  Signature signature_;
  Hold hold_ = Hold::zoh;
  std::vector<const char*> names_;
  std::function<TensorPair(const std::vector<double>&)> build_;

  // Never held while building, which may call a warp that is written in Python.
  mutable std::mutex mutex_;
  std::shared_ptr<const Record> record_;
  mutable std::pair<std::vector<double>, TensorPair> last_built_;
  mutable std::shared_ptr<const Record> last_unedited_;
};

std::vector<double> to_numbers(const at::Tensor& values);

}  // namespace lagssm::detail
