-- Many small objects, large growing ones, floating point and long jumps, with a result for each.

local function tree(depth)
  if depth == 0 then
    return {}
  end
  return { tree(depth - 1), tree(depth - 1) }
end

local function count(node)
  if not node[1] then
    return 1
  end
  return 1 + count(node[1]) + count(node[2])
end

for depth = 6, 14, 4 do
  print("tree", depth, count(tree(depth)))
end

local words = {}
for index = 1, 30000 do
  words[index] = string.format("%x", index * 2654435761 % 2 ^ 32 // 1)
end
table.sort(words)
print("sorted", words[1], words[15000], #table.concat(words, " "))

local text = string.rep("cleave", 500000)
print("replaced", select(2, text:gsub("eave", "ock")), #(text .. text))

local sum = 0
for index = 1, 50000 do
  sum = sum + math.sin(index) / math.sqrt(index)
end
print(string.format("series %.15f", sum))

local squares = coroutine.wrap(function()
  for index = 1, 1000 do
    coroutine.yield(index * index)
  end
end)
local total = 0
for _ = 1, 1000 do
  total = total + squares()
end
print("yielded", total, pcall(error, "caught"))
