-- KNOWN, BAN, COUNT=RECIPIENTS, LEARN and CREDIT, as in throttle/engine/guarding.rs. This file and
-- judge.lua are joined into one script.
--
-- With each check, a node sends its own state: whether it knows the recipient, and its learned
-- peak. Redis keeps the highest values for the other nodes, so a Redis that loses its data soon has
-- them again. Every value here is stored as one mark, in the layout that judge.lua uses.
local guard = {}
do
  local INPUTS, MARK, STATE = '>BBBBBBBI4I4I4ddd', '>ddd', '>BBBdd'
  local DAY = 86400e6
  guard.SIZE = struct.size(INPUTS)

  local function note(newest, key, at, value, lifetime)
    newest[key] = struct.pack(MARK, at, 0, value)
    redis.call('SET', key, newest[key], 'PX', string.format('%d', lifetime / 1000 + 2))
  end

  -- Returns the greater of this node's value and the value in Redis, and keeps that in Redis.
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
    local has_known, by_recipient, is_confirmation, is_known, is_banned, is_first_week, is_memory_full
    has_known, by_recipient, is_confirmation, is_known, is_banned, is_first_week, is_memory_full,
      c.peak, c.learn, c.credit, c.known_after, c.known_for, c.peaks_for = struct.unpack(INPUTS, bytes, position)
    c.is_confirmation, c.is_known, c.is_banned, c.is_first_week =
      is_confirmation == 1, is_known == 1, is_banned == 1, is_first_week == 1
    c.has_room = is_memory_full == 0
    c.known_key = has_known == 1 and next_key()
    c.recipient_key = by_recipient == 1 and next_key()
    c.credit_key = c.credit > 0 and next_key()
    c.peak_key = c.learn > 0 and next_key()
    c.first_week_key = c.learn > 0 and next_key()
    c.is_counted, c.confirmations = false, 0
    return c
  end

  -- Adds what Redis knows to the inputs `c`, and returns the limit. `count` gives a key's count.
  function guard.limit(c, floor, newest, count)
    if c.known_key and newest[c.known_key] then
      c.is_known = c.is_known or struct.unpack(MARK, newest[c.known_key]) + c.known_after <= now
    end
    c.is_counted = c.recipient_key and count(c.recipient_key) > 0
    c.confirmations = c.credit_key and count(c.credit_key) or 0
    if c.peak_key then
      c.peak = best(newest, c.peak_key, c.peak, c.peaks_for)
      c.is_first_week = best(newest, c.first_week_key, c.is_first_week and 0 or 1, c.peaks_for) == 0
    end
    return math.max(floor, math.floor(c.peak * c.learn / 10)) + c.credit * c.confirmations
  end

  function guard.pack_state(c)
    return struct.pack(STATE, c.is_known and 1 or 0, c.is_counted and 1 or 0, c.is_first_week and 1 or 0,
      c.peak, c.confirmations)
  end

  -- For a message that passes: notes when its recipient or country was first seen. The time of a
  -- known recipient is backdated by `known_after`, and renewed at most once a day.
  function guard.note_seen(c, newest)
    local key, is_known = c.known_key, c.is_known or c.is_confirmation
    local age = key and newest[key] and now - struct.unpack(MARK, newest[key])
    if key and not age and c.has_room or age and is_known and (age < c.known_after or age > c.known_after + DAY) then
      note(newest, key, is_known and now - c.known_after or now, 1, c.known_for)
    end
  end
end
