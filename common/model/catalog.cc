#include "common/model/catalog.h"

#include <fmt/format.h>

#include "common/os/text.h"

namespace ptmon {

std::optional<SiteId> Catalog::find_site(const format::BuildId& module, uint64_t offset) const {
  const auto found = site_ids_.find({offset, module});
  return found != site_ids_.end() ? std::optional(found->second) : std::nullopt;
}

SiteId Catalog::add_site(Site site) {
  const auto [entry, fresh] =
      site_ids_.try_emplace({site.offset, site.build_id}, static_cast<SiteId>(sites_.size()));
  if (fresh) sites_.push_back(std::move(site));
  return entry->second;
}

LocationId Catalog::location(format::Target target, const std::string& field) {
  const format::Target name{.module = target.module,
                            .offset = target.offset,
                            .displacement = target.displacement,
                            .kind = target.kind};
  const auto [entry, fresh] =
      location_ids_.try_emplace({name, field}, static_cast<LocationId>(location_names_.size()));
  if (fresh) location_names_.emplace_back();
  return entry->second;
}

Catalog::Numbers Catalog::absorb(const Catalog& other) {
  Numbers numbers{{kNoSite}, {kNoLocation}};
  for (size_t id = 1; id < other.sites_.size(); ++id)
    numbers.sites.push_back(add_site(other.sites_[id]));
  std::map<LocationId, const std::pair<format::Target, std::string>*> keys;
  for (const auto& [key, id] : other.location_ids_) keys[id] = &key;
  for (const auto& [id, key] : keys) {
    numbers.locations.push_back(location(key->first, key->second));
    Name& ours = location_names_[numbers.locations.back()];
    const Name& theirs = other.location_names_[id];
    if (ours.text.empty() || (theirs.is_final && !ours.is_final)) ours = theirs;
  }
  return numbers;
}

std::string Catalog::position(SiteId id) const {
  const Site& place = site(id);
  if (!place.file.empty()) return fmt::format("{}:{}", os::file_name(place.file), place.line);
  if (place.module.empty()) return "?";
  return fmt::format("{}+{:#x}", os::file_name(place.module), place.offset);
}

bool Catalog::is_same_position(SiteId first, SiteId second) const {
  const Site& one = site(first);
  const Site& other = site(second);
  if (one.file.empty() || other.file.empty()) return first == second;
  if (one.line != other.line) return false;
  return one.file == other.file ||
         (one.build_id != other.build_id && one.function == other.function &&
          os::file_name(one.file) == os::file_name(other.file));
}

std::string to_hex(const format::BuildId& id) {
  const auto* bytes = id.bytes.data();
  return fmt::format("{:02x}",
                     fmt::join(bytes, bytes + std::min<size_t>(id.size, id.bytes.size()), ""));
}

}  // namespace ptmon
