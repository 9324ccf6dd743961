// SPDX-License-Identifier: MIT
// orders FILE: see orders.js.
package main

import (
	"bufio"
	"fmt"
	"log"
	"os"
	"strconv"
	"strings"
)

func main() {
	file, err := os.Open(os.Args[1])
	if err != nil {
		log.Fatal(err)
	}
	orders := map[string][]string{}
	for lines := bufio.NewScanner(file); lines.Scan(); {
		row := strings.Split(lines.Text(), ",")
		orders[row[0]] = row
	}
	state, sum := 1, 0
	for i := 0; i < 20000; i++ {
		state = state * 48271 % 2147483647
		sum += int(orders[strconv.Itoa(state%len(orders))][5][0])
	}
	fmt.Println(sum)
}
