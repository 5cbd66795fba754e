-- The stock policy's five decisions on an invitation, for Kamailio.

local function authorizes_qoe(body)
  local profile = body:match("a=poc%-qoe:(%S+)")
  return profile == nil or profile == "basic"
end

local function fits_media_limits(body)
  return #body < 65536 and not KSR.pv.getw("$cT"):find("multipart", 1, true)
end

local function goes_to_client(automatic)
  return automatic ~= nil and not KSR.pv.getw("$hdr(Accept-Contact)"):find("automata", 1, true)
end

local function answer_mode(automatic)
  local required = KSR.pv.getw("$hdr(Answer-Mode)"):find("Manual", 1, true)
  return automatic == 1 and not required and "Auto" or "Manual;Require"
end

local function stays_on_media_path()
  return KSR.hdr.is_present("Privacy") > 0
end

function decide()
  local body, automatic = KSR.pv.getw("$rb"), KSR.pv.get("$sht(automatic=>$rU)")
  local allowed = authorizes_qoe(body) and fits_media_limits(body) and goes_to_client(automatic)
  KSR.hdr.append("Answer-Mode: " .. answer_mode(automatic) .. "\r\n")
  KSR.pv.seti("$var(status)", allowed and not stays_on_media_path() and 0 or 1)
end
