-- Judges a batch of messages against all their policies, and counts them, in one atomic step.
--
-- A key's messages are kept as marks, as in throttle/key_counts.rs. The Redis key holds the newest
-- mark, which is all that most keys have, and the list `KEY:older` holds the older marks.
--
-- ARGV[1] holds the questions as counts.rs packs them, and ARGV[2] is 1 if messages are to be
-- counted. KEYS has a key for each check that the node has not read itself, followed by any keys
-- that guard.lua needs for that check. Then come the `:older` lists of all those keys. The reply
-- has the time, and a reading for each of those checks. Times are in microseconds.
local CHECK, MARK, READING = '>BBI4I4I4I4I4ddddd', '>ddd', '>Bdd'
local LOG, DELAY = 0, 1
local UNREAD, FREE, FULL, GREYLISTED, TOO_BIG = 0, 1, 2, 3, 4
-- GUARDED is an UNREAD check that is followed by guard.lua's inputs. RESEND is an UNREAD check that
-- is followed by the weight and the time of an earlier try's count.
local GUARDED, EXEMPT, BANNED, LEARNING, RESEND = 5, 6, 7, 8, 9
local EARLIER = '>I4d'
-- To refund a count, all later marks must be rewritten. That is done for at most this many marks.
local MOST_REWRITTEN = 128

local call, spread, pack, unpack = redis.call, unpack, struct.pack, struct.unpack
local keys, questions, records = KEYS, ARGV[1], ARGV[2] == '1'
local key_count = (#keys - 1) / 2
-- Most keys are new, and packing these two values again for each key would take much of the time.
local UNUSED, FIRST_MARK = pack(READING, FREE, 0, 0), pack(MARK, now, 0, 1)

-- Lua passes only some thousand arguments at once.
local newest = {}
for from = 1, key_count, 1000 do
  local values = call('MGET', spread(keys, from, math.min(from + 999, key_count)))
  for offset = 1, #values do
    newest[keys[from + offset - 1]] = values[offset] or nil
  end
end

-- A batch has few different checks, so each is decoded once.
local CHECK_SIZE, decoded = struct.size(CHECK), {}
local function check_at(position)
  local bytes = questions:sub(position, position + CHECK_SIZE - 1)
  if not decoded[bytes] then
    local c = {}
    c.mode, c.reading, c.weight, c.ahead, c.limit, c.every, c.before_count,
      c.span, c.head_start, c.round, c.delay_left, c.wait = unpack(CHECK, bytes)
    c.at = now - c.head_start
    c.lifetime = string.format('%d', (c.span - c.head_start) / 1000 + 2)
    decoded[bytes] = c
  end
  return decoded[bytes]
end

local function older(key)
  return key .. ':older'
end

-- Returns a mark's time, how many messages came before the mark, and how many it holds. An index
-- past the end of the list of older marks gives the newest mark.
local function mark(key, index)
  return unpack(MARK, call('LINDEX', older(key), index) or newest[key])
end

-- Binary search for the first mark for which `matches(time, before, weight)` holds. It must then
-- hold for all later marks too. Returns `high` if no mark before `high` matches.
local function first_mark(key, high, matches)
  local low = 0
  while low < high do
    local middle = math.floor((low + high) / 2)
    if matches(mark(key, middle)) then
      high = middle
    else
      low = middle + 1
    end
  end
  return low
end

-- Drops the marks that have aged out. Returns the key's count, and how many messages came before
-- the oldest mark that is left.
local function load(key, span)
  local at, before, weight = unpack(MARK, newest[key])
  if at + span <= now then
    newest[key] = nil
    return 0, 0
  elseif before == 0 then
    return weight, 0
  end
  local first_at, base = mark(key, '0')
  if first_at + span <= now then
    -- Usually only a few marks have aged out, but the list can have millions.
    local length, reach = call('LLEN', older(key)), 1
    while reach < length and mark(key, reach) + span <= now do
      reach = reach * 4
    end
    local live = first_mark(key, math.min(reach, length), function(time)
      return time + span > now
    end)
    call('LTRIM', older(key), live, -1)
    base = select(2, mark(key, '0'))
  end
  return before + weight - base, base
end

-- When the message was recorded that had `rank` messages before it.
local function time_of(key, rank)
  local at, before = unpack(MARK, newest[key])
  if rank >= before then
    return at
  end
  local _, base = mark(key, '0')
  local high = math.min(rank - base, call('LLEN', older(key)) - 1)
  return (mark(key, first_mark(key, high, function(_, earlier, weight)
    return earlier + weight > rank
  end)))
end

-- Returns the reading, the wait if that is FULL, and the key's count. See `Rule::read` in Rust.
local function read(key, check, ahead, limit)
  local count, base = 0, 0
  if newest[key] then
    count, base = load(key, check.span)
  end
  if count + 1 < check.before_count then
    return GREYLISTED, 0, count
  elseif check.weight > limit then
    return TOO_BIG, 0, count
  end
  local counted = check.every == 0 and math.min(count, limit) or count
  local blocker = counted + ahead + check.weight - limit - 1
  if blocker < 0 then
    return ahead == 0 and FREE or FULL, 0, count
  end
  local rounds = math.max(0, math.floor((blocker - math.max(counted, limit)) / limit) + 1)
  local first = blocker - rounds * limit
  local start = first < counted and time_of(key, base + first) or check.at
  return FULL, start + check.span + check.round * rounds - now, count
end

local function read_guarded(key, check, inputs)
  local limit = guard.limit(inputs, check.limit, newest, function(other)
    return newest[other] and load(other, check.span) or 0
  end)
  local reading, wait, count = read(key, check, 0, limit)
  if inputs.is_known or inputs.is_counted and not inputs.is_banned then
    reading = EXEMPT
  elseif inputs.is_banned then
    reading = BANNED
  elseif inputs.is_first_week and reading ~= FREE then
    reading = LEARNING
  end
  return reading, wait, count
end

-- The index of the mark that holds the count of a resend's earlier try, or nil if that is gone.
local function find_earlier(key, check, earlier)
  if not newest[key] or earlier.at + check.span <= now or load(key, check.span) == 0 then
    return nil
  end
  local _, has_older = unpack(MARK, newest[key])
  local length = has_older > 0 and call('LLEN', older(key)) or 0
  if check.every == 0 then
    return unpack(MARK, newest[key]) <= earlier.at and length or nil
  end
  local index = length == 0 and 0 or first_mark(key, length, function(time)
    return time >= earlier.at
  end)
  local at, _, weight = unpack(MARK, index < length and call('LINDEX', older(key), index) or newest[key])
  -- In a sample or a calendar period, a mark has the time of its newest message.
  local may_be_later = check.every > 1 or check.head_start > 0
  local is_its_mark = at == earlier.at or at > earlier.at and may_be_later
  return is_its_mark and weight >= earlier.weight and index or nil, length
end

-- Takes `weight` messages out of the mark at `index`, of a key with `length` older marks.
local function refund(key, index, length, weight)
  local function rewrite(place, fewer_before, lighter)
    local at, before, own = unpack(MARK, place < length and call('LINDEX', older(key), place) or newest[key])
    local value = pack(MARK, at, before - fewer_before, own - lighter)
    if place == length then
      newest[key] = value
      return true
    end
    -- A user of Redis who may not run LSET keeps the count, which errs toward waiting.
    return not redis.pcall('LSET', older(key), place, value).err
  end
  if length - index <= MOST_REWRITTEN then
    for place = index, length do
      local is_own = place == index
      if not rewrite(place, is_own and 0 or weight, is_own and weight or 0) then
        return
      end
    end
    return
  end
  -- Too many marks would have to be rewritten, so remove the key's oldest messages instead. The
  -- count comes out the same, and no mark ages out sooner.
  while weight > 0 do
    local _, _, oldest = mark(key, '0')
    if oldest > weight then
      rewrite(0, -weight, weight)
    else
      call('LTRIM', older(key), 1, -1)
    end
    weight = weight - oldest
  end
end

-- The key's newest mark once the check is recorded.
local function next_mark(key, check)
  if not newest[key] then
    return check.weight == 1 and check.at == now and FIRST_MARK or pack(MARK, check.at, 0, check.weight)
  end
  local at, before, weight = unpack(MARK, newest[key])
  if check.every == 0 then
    return pack(MARK, at, before, weight + check.weight)
  elseif at >= check.at or weight < check.every then
    return pack(MARK, math.max(at, check.at), before, weight + check.weight)
  elseif before == 0 then
    -- Anything in the list is left from before the key last aged out.
    call('UNLINK', older(key))
  end
  call('RPUSH', older(key), newest[key])
  call('PEXPIRE', older(key), check.lifetime)
  return pack(MARK, check.at, before + weight, check.weight)
end

local function record(key, check)
  newest[key] = next_mark(key, check)
  call('SET', key, newest[key], 'PX', check.lifetime)
end

-- Moves the count of a resend's earlier try to the present.
local function record_again(key, check, earlier)
  local index, length = find_earlier(key, check, earlier)
  if index and check.every == 0 then
    return
  elseif index then
    refund(key, index, length, earlier.weight)
  end
  record(key, check)
end

local used = 0
local function next_key()
  used = used + 1
  return keys[used]
end

-- These tables are indexed by a check's number among the checks that this script reads.
local reply, check_keys, checks, readings, all_inputs, resends = {}, {}, {}, {}, {}, {}
local held, position, last = {}, 1, 0
while position <= #questions do
  local high, low, incoming = questions:byte(position, position + 2)
  position = position + 3
  local first, rejected, longest, holder = last + 1, false, -1, nil
  for _ = 1, high * 256 + low do
    local check = check_at(position)
    position = position + CHECK_SIZE
    local reading, wait, count, key, inputs = check.reading, check.wait, 0, nil, nil
    if reading == UNREAD or reading == GUARDED or reading == RESEND then
      last, used = last + 1, used + 1
      key = keys[used]
      local limit = check.limit
      if reading == GUARDED then
        inputs, position = guard.unpack(questions, position, next_key), position + guard.SIZE
      elseif reading == RESEND then
        local earlier = {}
        earlier.weight, earlier.at, position = unpack(EARLIER, questions, position)
        resends[last] = earlier
        limit = limit + (find_earlier(key, check, earlier) and earlier.weight or 0)
      end
      if rejected and records then
        reading = UNREAD
      elseif inputs then
        reading, wait, count = read_guarded(key, check, inputs)
      else
        reading, wait, count = read(key, check, check.ahead + (held[key] or 0), limit)
      end
      check_keys[last], checks[last], readings[last] = key, check, reading
      reply[last] = reading == FREE and count == 0 and UNUSED or pack(READING, reading, wait, count)
      if inputs then
        all_inputs[last], reply[last] = inputs, reply[last] .. guard.pack_state(inputs)
      end
    end
    if reading ~= FREE and reading ~= EXEMPT and reading ~= LEARNING and check.mode ~= LOG then
      if check.mode ~= DELAY or reading ~= FULL or wait > check.delay_left then
        rejected = true
      elseif wait > longest then
        longest, holder = wait, key
      end
    end
  end
  if holder and not rejected then
    held[holder] = (held[holder] or 0) + 1
  end
  for index = first, records and last or 0 do
    local check, reading, inputs = checks[index], readings[index], all_inputs[index]
    local taken = not rejected and (longest < 0 or incoming == 1 and check.mode ~= DELAY)
    local counts = (reading == FREE or reading == LEARNING) and taken
    if counts and resends[index] then
      record_again(check_keys[index], check, resends[index])
    elseif counts or reading == GREYLISTED and (taken or rejected) then
      record(check_keys[index], check)
    end
    if inputs and counts and inputs.recipient_key then
      record(inputs.recipient_key, check)
    end
    if inputs and (counts or taken and reading == EXEMPT) then
      guard.note_seen(inputs, newest)
    end
  end
end
return pack('>d', now) .. table.concat(reply)
