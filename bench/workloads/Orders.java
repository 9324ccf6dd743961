// SPDX-License-Identifier: MIT
// Orders FILE: see orders.js.
import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.HashMap;

public class Orders {
    public static void main(String[] arguments) throws IOException {
        var orders = new HashMap<String, String[]>();
        try (var lines = Files.lines(Path.of(arguments[0]))) {
            lines.map(line -> line.split(",")).forEach(row -> orders.put(row[0], row));
        }
        long state = 1, sum = 0;
        for (int i = 0; i < 20000; i++) {
            state = state * 48271 % 2147483647;
            sum += orders.get(Long.toString(state % orders.size()))[5].charAt(0);
        }
        System.out.println(sum);
    }
}
