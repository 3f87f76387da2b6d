// Names that hold across runs. Timelines refer to sites and locations by number, and all Timelines
// of one analysis share a Catalog, so equal numbers mean the same thing in every run.
#pragma once

#include <cstdint>
#include <deque>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include "common/format/plan.h"

namespace ptmon {

// They are distinct types so that for_each_id.h can find them.
enum SiteId : uint32_t {};
enum LocationId : uint32_t {};
inline constexpr SiteId kNoSite{};
inline constexpr LocationId kNoLocation{};

// A function, inlined or not, and the line at which it stands.
struct SourceFrame {
  std::string function;
  std::string file;
  int line = 0;
};

// An instruction. Its source position is that of the innermost inlined frame in the user's code.
struct Site {
  format::BuildId build_id;
  uint64_t offset = 0;
  std::string module;
  std::string function;
  std::string file;  // empty without debug information
  int line = 0;
  bool is_user_code = false;
  // Its function and those inlined into it, innermost first. Empty if nothing is inlined there.
  std::vector<SourceFrame> inlined = {};
};

class Catalog {
 public:
  Catalog() : sites_(1), location_names_(1) {}

  [[nodiscard]] std::optional<SiteId> find_site(const format::BuildId& module,
                                                uint64_t offset) const;
  SiteId add_site(Site site);
  [[nodiscard]] const Site& site(SiteId id) const { return sites_[id]; }

  // Objects from one allocation site, and threads of one routine, share a location. So do all
  // objects without a target. Different fields never do.
  LocationId location(format::Target target, const std::string& field = "");
  // A name that is not from debug information can be replaced by a later one.
  void name_location(LocationId id, std::string name, bool is_final = true) {
    location_names_[id] = {std::move(name), is_final};
  }
  [[nodiscard]] const std::string& location_name(LocationId id) const {
    return location_names_[id].text;
  }
  [[nodiscard]] bool has_final_name(LocationId id) const { return location_names_[id].is_final; }

  // For each number of the other Catalog, the one that it has here.
  struct Numbers {
    std::vector<SiteId> sites;
    std::vector<LocationId> locations;

    void operator()(SiteId& id) const { id = sites[id]; }
    void operator()(LocationId& id) const { id = locations[id]; }
  };
  Numbers absorb(const Catalog& other);

  // "file:line", or "module+0xoffset". It is for people, and leaves out the folders.
  [[nodiscard]] std::string position(SiteId id) const;

  // Whether both sites are on one source line, or without debug information are one instruction.
  // Two builds may have been made in different folders, so between builds it is enough that the
  // file's name, the line and the function agree.
  [[nodiscard]] bool is_same_position(SiteId first, SiteId second) const;

 private:
  struct Name {
    std::string text;
    bool is_final = false;
  };

  std::deque<Site> sites_;
  std::map<std::pair<uint64_t, format::BuildId>, SiteId> site_ids_;
  std::deque<Name> location_names_;
  std::map<std::pair<format::Target, std::string>, LocationId> location_ids_;
};

std::string to_hex(const format::BuildId& id);

}  // namespace ptmon
