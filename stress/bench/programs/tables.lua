-- Makes tables, strings and closures, and keeps some of them for a while. Takes a work factor.
math.randomseed(1)

local function tree(depth)
    if depth == 0 then
        return {}
    end
    return { tree(depth - 1), tree(depth - 1) }
end

local function size(node)
    return node[1] and 1 + size(node[1]) + size(node[2]) or 1
end

local function record(number)
    local parts = {}
    for i = 1, math.random(2, 12) do
        parts[i] = "field" .. (number + i)
    end
    local text = table.concat(parts, ",")
    return { parts = parts, length = function() return #text end }
end

local kept, total = {}, 0
for number = 1, math.ceil(40000 * tonumber(arg[1])) do
    local entry = record(number)
    entry.tree = tree(math.random(1, 5))
    kept[math.random(5000)] = entry
    total = total + entry.length() + size(entry.tree)
end
print(total)
