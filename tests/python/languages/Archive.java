import java.io.ByteArrayInputStream;
import java.io.ByteArrayOutputStream;
import java.nio.ByteBuffer;
import java.util.TreeMap;
import java.util.stream.IntStream;
import java.util.zip.CRC32;
import java.util.zip.GZIPInputStream;
import java.util.zip.GZIPOutputStream;

/** Threads, compiled code that traps on null, and native memory in zlib and direct buffers. */
public class Archive {
    /** With an argument, that library is loaded, and its lists come from Boehm's collector. */
    static boolean collected;

    static native long sumOfList(int length);

    static int lengthOf(String text) {
        try {
            return text.length();
        } catch (NullPointerException absent) {
            return -1;
        }
    }

    static long work(int worker) throws Exception {
        var entries = new TreeMap<Integer, ByteBuffer>();
        long sum = 0;
        for (int round = 0; round < 150; round++) {
            var packed = new ByteArrayOutputStream();
            try (var out = new GZIPOutputStream(packed)) {
                out.write((worker + ":" + round + " ").repeat(200).getBytes());
            }
            try (var in = new GZIPInputStream(new ByteArrayInputStream(packed.toByteArray()))) {
                byte[] bytes = in.readAllBytes();
                entries.put(round % 50, ByteBuffer.allocateDirect(bytes.length).put(bytes).flip());
            }
            for (int i = 0; i < 5000; i++) sum += lengthOf(i == 4999 ? null : "n" + i);
            if (collected) sum += sumOfList(1000 + round);
        }
        var check = new CRC32();
        entries.values().forEach(check::update);
        return sum + check.getValue();
    }

    public static void main(String[] arguments) throws Exception {
        collected = arguments.length > 0;
        if (collected) System.load(arguments[0]);
        var pool = java.util.concurrent.Executors.newFixedThreadPool(4);
        var results = IntStream.range(0, 4).mapToObj(n -> pool.submit(() -> work(n))).toList();
        pool.shutdown();
        for (var result : results) System.out.println(result.get());
        System.gc();
        new ProcessBuilder("echo", "child").inheritIO().start().waitFor();
    }
}
