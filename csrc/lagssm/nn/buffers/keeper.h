// Keeps A, B, dt and carrier in step. Every call asks its layer's keeper for the buffers to run on,
// and so does a compiled graph each time that it runs. The Python and LibTorch layers share this
// class.
#pragma once

#include <atomic>

#include "lagssm/nn/buffers/rules.h"

namespace lagssm::detail {

class LAGSSM_API BufferKeeper : public BufferRules {
 public:
  BufferKeeper(const Memory& memory, Hold hold, LayerForm form, History history);

  /// For a layer with a signature alone.
  explicit BufferKeeper(const std::string& memory);

  /// Frees the layer's entries in the cache too.
  ~BufferKeeper();

  History history() const;

  /// Whether `current` would return these very buffers. This is quick.
  bool is_settled(const Buffers& given) const;

  /// The buffers to run on: those given, or mended ones. If there are none it throws, unless it is
  /// `lenient`: it then returns those given, since a loader may be halfway through.
  Buffers current(const Buffers& given, bool lenient = false);

  /// Records that the layer now holds these buffers, and that they are sound.
  void accept(const Buffers& buffers);

  /// Makes the next call examine the buffers, even if they seem unchanged.
  void doubt() { is_in_doubt_ = true; }

  /// Throws if A or B, among the current buffers, was edited: `action` would ignore that.
  void require_unedited(const Buffers& buffers, const std::string& action) const;

  /// Throws what a call would on the last buffers seen. An exporter passes only stand-ins.
  void check_last_seen(const std::string& unedited_for) const;

  /// Copies of the current buffers for a compiled graph, which may overwrite what it is given.
  Buffers copies_of_current(const Buffers& given, const std::string& unedited_for);

 private:
  struct Record;

  LAGSSM_LOCAL std::shared_ptr<Record> record() const;
  LAGSSM_LOCAL void store(std::shared_ptr<Record> record);
  LAGSSM_LOCAL bool applies(const Record& record, const Buffers& given) const;
  LAGSSM_LOCAL Buffers examined(const Buffers& given, bool lenient);
  LAGSSM_LOCAL bool is_unedited(const Buffers& buffers) const;

  std::shared_ptr<Record> record_;  // guarded by the Lock
  std::atomic<bool> is_in_doubt_ = false;
};

}  // namespace lagssm::detail
