-- Runs at the start of every script. Sets `now` to the time in microseconds, by Redis's clock but
-- never going back.
--
-- The last of KEYS holds the previous `now`, and by how much that was ahead of Redis's clock.
-- luacheck: ignore now
local now, redis_time
do
  local key, time = KEYS[#KEYS], redis.call('TIME')
  local stored, last, lead = redis.call('GET', key), 0, 0
  if stored then
    last, lead = struct.unpack('>dd', stored)
  end
  redis_time = time[1] * 1000000 + time[2]
  now = math.max(redis_time + lead, last)
  redis.call('SET', key, struct.pack('>dd', now, now - redis_time), 'EX', 32 * 86400)
end
