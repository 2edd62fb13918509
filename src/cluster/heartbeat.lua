-- Renews a node's claim on its NODEID, and returns how long each other node has been silent. See
-- heartbeat.rs.
local claim, nodes, secret = KEYS[1], KEYS[2], KEYS[3]
local node, token, lifetime, is_leaving, own_secret, presence = unpack(ARGV)
local FORGET_MS = 7 * 86400 * 1000
local now_ms = math.floor(now / 1000)

-- Check the holder's last heartbeat too: the claim's key expires late if Redis's clock is set back.
local holder, heard = redis.call('HGET', claim, 'token'), redis.call('HGET', nodes, node)
if holder and holder ~= token and now_ms - (heard or now_ms) < tonumber(lifetime) then
  return false
end
redis.call('HSET', claim, 'token', token, 'presence', presence)
redis.call('PEXPIRE', claim, is_leaving == '1' and 0 or lifetime)
redis.call('HSET', nodes, node, now_ms)
redis.call('PEXPIRE', nodes, FORGET_MS)
-- The secret outlives the longest TIMESPAN, and so every count whose key was hashed with it.
redis.call('SET', secret, own_secret, 'NX')
redis.call('PEXPIRE', secret, 32 * 86400 * 1000)

local others = {}
local seen = redis.call('HGETALL', nodes)
for i = 1, #seen, 2 do
  local other, silence = seen[i], math.max(0, now_ms - seen[i + 1])
  if silence > FORGET_MS then
    redis.call('HDEL', nodes, other)
  elseif other ~= node then
    others[#others + 1] = { other, silence }
  end
end
return { redis.call('GET', secret), redis_time, others }
