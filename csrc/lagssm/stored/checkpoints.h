// Checkpoints that C++ programs of earlier releases wrote with numbers in their own locale.
#pragma once

#include <algorithm>
#include <locale>
#include <map>
#include <string>
#include <vector>

namespace lagssm::stored {

/// Whether `is_right` holds for a locale that groups digits as one of those did: "[1,024, 512]".
template <typename Predicate>
bool holds_in_some_locale(const Predicate& is_right) {
  struct Grouping : std::numpunct<char> {
    Grouping(char separator, const char* groups) : separator(separator), groups(groups) {}
    char do_thousands_sep() const override { return separator; }
    std::string do_grouping() const override { return groups; }

    char separator;
    const char* groups;
  };
  for (const char* const groups : {"\3", "\3\2", "\4", "\2", "\1"}) {
    for (const char separator : std::string_view(",. '_\xa0\xc2\xe2")) {
      if (is_right(std::locale(std::locale::classic(), new Grouping(separator, groups))))
        return true;
    }
  }
  return false;
}

/// The names of an archive's records of data, such as "data/1,000", by their digits.
inline std::map<std::string, std::string> records_by_number(const std::vector<std::string>& names) {
  std::map<std::string, std::string> found;
  for (const std::string& name : names) {
    std::string digits = name;
    std::erase_if(digits, [](char c) { return c < '0' || c > '9'; });
    if (name.starts_with("data/")) found[digits] = name;
  }
  return found;
}

}  // namespace lagssm::stored
