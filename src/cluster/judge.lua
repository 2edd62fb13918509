-- Asks and records all policies of a batch of messages in one step, on Redis's clock.
--
-- A key is a list of marks, oldest first, as in throttle/tally.rs. ARGV[1] holds the questions as
-- counts.rs packs them, and KEYS has a key for each check that comes unread. The reply has a
-- reading for each of those. Times are microseconds.
local QUESTION, CHECK, MARK, READING = '>HB', '>BBI4I4I4I4I4ddd', '>ddd', '>Bdd'
local LOG, DELAY = 0, 1
local UNREAD, FREE, FULL, GREYLISTED, TOO_BIG = 0, 1, 2, 3, 4

local call, pack, unpack = redis.call, struct.pack, struct.unpack
local questions, records = ARGV[1], ARGV[2] == '1'
local clock = call('TIME')
local now = clock[1] * 1000000 + clock[2]

-- A mark's time, how many messages came before it, and how many it holds.
local function mark(key, index)
  local bytes = call('LINDEX', key, index)
  if bytes then
    return unpack(MARK, bytes)
  end
end

-- Drops the marks that have aged out, and notes the count and the last mark in the check.
local function load(check)
  local at, base = mark(check.key, '0')
  while at and at + check.span <= now do
    call('LPOP', check.key)
    at, base = mark(check.key, '0')
  end
  if at then
    check.last_at, check.last_before, check.last_weight = mark(check.key, '-1')
    check.first_at, check.base = at, base
    check.count = check.last_before + check.last_weight - base
  end
end

-- When the message with `older` messages before it was recorded.
local function time_of(check, older)
  if older == 0 then
    return check.first_at
  end
  local low, high = 0, math.min(older, call('LLEN', check.key) - 1)
  while low < high do
    local middle = math.floor((low + high) / 2)
    local _, before, weight = mark(check.key, middle)
    if before + weight - check.base <= older then
      low = middle + 1
    else
      high = middle
    end
  end
  return (mark(check.key, low))
end

-- The reading, and with FULL the wait.
local function read(check, weight, ahead, limit, before_count)
  load(check)
  local count = check.count
  if count + 1 < before_count then
    return GREYLISTED, 0
  elseif weight > limit then
    return TOO_BIG, 0
  elseif check.every == 0 then
    count = math.min(count, limit)
  end
  local blocker = count + ahead + weight - limit - 1
  if blocker < 0 then
    return ahead == 0 and FREE or FULL, 0
  end
  local rounds = math.max(0, math.floor((blocker - math.max(count, limit)) / limit) + 1)
  local first = blocker - rounds * limit
  local start = first < count and time_of(check, first) or now
  return FULL, start + check.span * (rounds + 1) - now
end

local function record(check)
  local at, before, weight = check.last_at, check.last_before, check.last_weight
  if not at then
    call('RPUSH', check.key, pack(MARK, now, 0, check.weight))
  elseif check.every == 0 then
    call('LSET', check.key, '-1', pack(MARK, at, before, weight + check.weight))
  elseif at >= now or weight < check.every then
    call('LSET', check.key, '-1', pack(MARK, math.max(at, now), before, weight + check.weight))
  else
    call('RPUSH', check.key, pack(MARK, now, before + weight, check.weight))
  end
  call('PEXPIRE', check.key, math.ceil(check.span / 1000) + 1)
end

local reply, held, position, keys_used = {}, {}, 1, 0
while position <= #questions do
  local size, incoming
  size, incoming, position = unpack(QUESTION, questions, position)
  local asked, rejected, longest, holder = {}, false, -1, nil
  for _ = 1, size do
    local mode, reading, weight, ahead, limit, every, before_count, span, patience, wait
    mode, reading, weight, ahead, limit, every, before_count, span, patience, wait, position =
      unpack(CHECK, questions, position)
    local key
    if reading == UNREAD then
      keys_used = keys_used + 1
      key = KEYS[keys_used]
      local check = { key = key, mode = mode, weight = weight, every = every, span = span, count = 0, reading = UNREAD }
      if not (rejected and records) then
        reading, wait = read(check, weight, ahead + (held[key] or 0), limit, before_count)
        check.reading = reading
        asked[#asked + 1] = check
      end
      reply[keys_used] = pack(READING, reading, wait, check.count)
    end
    if reading ~= FREE and mode ~= LOG then
      if mode ~= DELAY or reading ~= FULL or wait > patience then
        rejected = true
      elseif wait > longest then
        longest, holder = wait, key
      end
    end
  end
  if holder and not rejected then
    held[holder] = (held[holder] or 0) + 1
  end
  for _, check in ipairs(records and asked or {}) do
    local taken = not rejected and (longest < 0 or incoming == 1 and check.mode ~= DELAY)
    if check.reading == FREE and taken or check.reading == GREYLISTED and (taken or rejected) then
      record(check)
    end
  end
end
return table.concat(reply)
