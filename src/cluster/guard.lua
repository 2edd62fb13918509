-- KNOWN, BAN, COUNT=RECIPIENTS, LEARN and CREDIT, as in throttle/engine/guarding.rs. judge.lua follows.
--
-- Each node brings what it knows and has learned itself. Redis keeps the best of that for the others,
-- so a Redis that loses its data is soon taught again. Every value here is one mark.
local guard = {}
do
  local INPUTS, MARK, STATE = '>BBBBBBBI4I4I4ddd', '>ddd', '>BBBdd'
  local DAY = 86400e6
  guard.SIZE = struct.size(INPUTS)

  local function note(newest, key, at, value, lifetime)
    newest[key] = struct.pack(MARK, at, 0, value)
    redis.call('SET', key, newest[key], 'PX', string.format('%d', lifetime / 1000 + 2))
  end

  -- The greater of this node's value and the others'.
  local function best(newest, key, own, lifetime)
    local at, _, value = 0, nil, 0
    if newest[key] then
      at, _, value = struct.unpack(MARK, newest[key])
    end
    if own > value or own == value and own > 0 and at + DAY < now then
      note(newest, key, now, own, lifetime)
    end
    return math.max(own, value)
  end

  -- `next_key` gives the check's further keys, in the order of `further_keys` in counts.rs.
  function guard.unpack(bytes, position, next_key)
    local c = {}
    local has_known, by_recipient, is_confirmation, is_known, is_banned, is_first_week, is_turned_away
    has_known, by_recipient, is_confirmation, is_known, is_banned, is_first_week, is_turned_away,
      c.peak, c.learn, c.credit, c.known_after, c.known_for, c.peaks_for = struct.unpack(INPUTS, bytes, position)
    c.is_confirmation, c.is_known, c.is_banned, c.is_first_week =
      is_confirmation == 1, is_known == 1, is_banned == 1, is_first_week == 1
    c.has_room = is_turned_away == 0
    c.known_key = has_known == 1 and next_key()
    c.recipient_key = by_recipient == 1 and next_key()
    c.credit_key = c.credit > 0 and next_key()
    c.peak_key = c.learn > 0 and next_key()
    c.pupil_key = c.learn > 0 and next_key()
    c.is_counted, c.confirmations = false, 0
    return c
  end

  -- Completes the inputs, and returns the limit. `count` gives a key's count.
  function guard.limit(c, floor, newest, count)
    if c.known_key and newest[c.known_key] then
      c.is_known = c.is_known or struct.unpack(MARK, newest[c.known_key]) + c.known_after <= now
    end
    c.is_counted = c.recipient_key and count(c.recipient_key) > 0
    c.confirmations = c.credit_key and count(c.credit_key) or 0
    if c.peak_key then
      c.peak = best(newest, c.peak_key, c.peak, c.peaks_for)
      c.is_first_week = best(newest, c.pupil_key, c.is_first_week and 0 or 1, c.peaks_for) == 0
    end
    return math.max(floor, math.floor(c.peak * c.learn / 10)) + c.credit * c.confirmations
  end

  function guard.standing(c)
    return struct.pack(STATE, c.is_known and 1 or 0, c.is_counted and 1 or 0, c.is_first_week and 1 or 0,
      c.peak, c.confirmations)
  end

  -- For a message that passes.
  function guard.meet(c, newest)
    local key, is_known = c.known_key, c.is_known or c.is_confirmation
    local age = key and newest[key] and now - struct.unpack(MARK, newest[key])
    if key and not age and c.has_room or age and is_known and (age < c.known_after or age > c.known_after + DAY) then
      note(newest, key, is_known and now - c.known_after or now, 1, c.known_for)
    end
  end
end
