// The Java twin of service.py, which explains the arguments. It calls no other service.
import com.sun.net.httpserver.HttpServer;
import java.net.InetSocketAddress;
import java.nio.ByteBuffer;
import java.util.ArrayList;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.TreeMap;
import java.util.concurrent.Executors;
import java.util.concurrent.ThreadLocalRandom;
import java.util.concurrent.locks.LockSupport;

public class Service {
  static final Map<String, Double> knobs = new HashMap<>();
  static final List<ByteBuffer> kept = new ArrayList<>();
  static final long began = System.nanoTime();
  static volatile int sink;

  static double age() {
    return (System.nanoTime() - began) / 1e9;
  }

  static void keep(double megabytes) {
    kept.add(ByteBuffer.allocateDirect((int) (megabytes * (1 << 20))));
  }

  static double cachedShare() {
    return Math.min(age() / knobs.get("load_s"), 1);
  }

  static double coldness() {
    return Math.min(Math.max(5 - 4 * age() / knobs.get("cold_s"), 0), 1);
  }

  static int hasBegun() {
    return age() > knobs.get("late_s") ? 1 : 0;
  }

  static void work(double rounds) {
    for (int round = 0; round < Math.round(rounds); round++) {
      var items = new TreeMap<Double, Integer>();
      for (int id = 0; id < 12; id++) items.put(ThreadLocalRandom.current().nextDouble(), id);
      sink = items.toString().split(",").length;
    }
  }

  static int answer(double wait, double fail, double rounds) {
    var random = ThreadLocalRandom.current();
    work(rounds);
    wait *= knobs.get("wait_ms") * Math.exp(0.4 * random.nextGaussian());
    wait *= 1 + knobs.get("cold_wait") * coldness();
    if (random.nextDouble() < hasBegun() * knobs.get("late_share")) wait *= knobs.get("late_factor");
    if (random.nextDouble() < knobs.get("slow_share")) wait *= knobs.get("slow_factor");
    if (random.nextDouble() > cachedShare()) wait *= knobs.get("miss_factor");
    LockSupport.parkNanos((long) (wait * 1e6));
    double own = age() > knobs.get("fail_s") ? knobs.get("fail") : 0;
    own += knobs.get("cold_fail") * coldness();
    return random.nextDouble() < fail + own ? 500 : 200;
  }

  public static void main(String[] words) throws Exception {
    for (String word : words) knobs.put(word.split("=")[0], Double.valueOf(word.split("=")[1]));
    keep(knobs.get("ballast_mb"));
    Thread.sleep((long) (1000 * knobs.get("delay_s")));
    var address = new InetSocketAddress("127.0.0.1", knobs.get("port").intValue());
    var server = HttpServer.create(address, 512);
    server.createContext("/", exchange -> {
      if (age() > knobs.get("hang_s")) return;
      String[] path = exchange.getRequestURI().getPath().split("/");
      int status = answer(Double.valueOf(path[1]), Double.valueOf(path[2]), Double.valueOf(path[3]));
      exchange.getRequestBody().close();
      exchange.sendResponseHeaders(status, -1);
      exchange.close();
    });
    server.setExecutor(Executors.newFixedThreadPool(48));
    server.start();
    double loaded = 0;
    double last = age();
    while (age() < knobs.get("crash_s")) {
      Thread.sleep(50);
      double share = cachedShare();
      double passed = age() - last;
      double grown = 6 * (share - loaded) + knobs.get("leak_mb") * passed * hasBegun();
      if (grown > 0) keep(grown);
      loaded = share;
      last = age();
      double burn = knobs.get("burn") * hasBegun() + knobs.get("cold_burn") * coldness();
      while (age() < last + burn * passed) sink++;
    }
    Runtime.getRuntime().halt(1);
  }
}
