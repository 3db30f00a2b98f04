min
 cost: order + 0.75 buy1 + 0.75 buy2
st
 calm: order + buy1 >= 2
 busy: order + buy2 >= 6
end
