-- Argo CD's health check for Portfolios. It gives the verdicts that Helm and Flux give, and also shows a suspension.
-- docs/reference/gitops.md says where to put it.
local status = obj.status or {}

if status.observedGeneration ~= obj.metadata.generation then
  return {status = "Progressing", message = "The operator has not seen this spec yet"}
end

local holding = {}
for _, condition in ipairs(status.conditions or {}) do
  if condition.status == "True" then
    holding[condition.type] = condition
  end
end

if holding.Stalled then
  return {status = "Degraded", message = holding.Stalled.reason .. ": " .. holding.Stalled.message}
end
if holding.Ready then
  return {status = "Healthy", message = status.message}
end
if status.phase == "Suspended" then
  return {status = "Suspended", message = status.message}
end
return {status = "Progressing", message = status.message}
