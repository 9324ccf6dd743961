// SPDX-License-Identifier: MIT
// orders.js FILE: loads a CSV file into a map, and looks its rows up at random.
const input = require("fs").createReadStream(process.argv[2]);
const lines = require("readline").createInterface({ input, crlfDelay: Infinity });
const orders = new Map();
lines.on("line", (line) => {
  const row = line.split(",");
  orders.set(row[0], row);
});
lines.on("close", () => {
  let state = 1;
  let sum = 0;
  for (let i = 0; i < 20000; i++) {
    state = (state * 48271) % 2147483647;
    sum += orders.get(String(state % orders.size))[5].charCodeAt(0);
  }
  console.log(String(sum));
});
