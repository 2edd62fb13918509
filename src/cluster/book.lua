-- Books ARGV[1] microseconds of a connector's THROUGHPUT, which all nodes share. KEYS[1] holds the
-- end of the last booking. Returns how many microseconds from now the new booking starts.
local start = math.max(now, tonumber(redis.call('GET', KEYS[1])) or 0)
local finish = start + ARGV[1]
redis.call('SET', KEYS[1], string.format('%.0f', finish), 'PX', math.ceil((finish - now) / 1000) + 1000)
return start - now
